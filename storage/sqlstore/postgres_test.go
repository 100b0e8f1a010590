package sqlstore_test

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/sqlstore"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// database is a new database, with a connection for the test's own statements.
type database struct {
	*testing.T
	url, name, socketDir string
	direct               *sql.DB
}

func TestPostgres(t *testing.T) {
	server := storagetest.StartPostgres(t)
	for name, test := range map[string]func(database){
		"TextIsStoredAsItCame":        testTextIsStoredAsItCame,
		"ListingsFetchBoundedBytes":   testListingsFetchBoundedBytes,
		"WriteWaitsForALongCommit":    testWriteWaitsForALongCommit,
		"OtherDatabaseIsLeftAlone":    testOtherDatabaseIsLeftAlone,
		"RoleThatCannotCreateIsNamed": testRoleThatCannotCreateIsNamed,
		"ReadOnlyHostIsPassedOver":    testReadOnlyHostIsPassedOver,
		"PgBouncer":                   testPgBouncer,
	} {
		t.Run(name, func(t *testing.T) { test(newDatabase(t, server)) })
	}
}

func newDatabase(t *testing.T, server *storagetest.Postgres) database {
	d := database{T: t, url: server.NewDatabase(t)}
	config, err := pgx.ParseConfig(d.url)
	d.must(err)
	d.name, d.socketDir = config.Database, config.Host
	d.direct, err = sql.Open("pgx", d.url+"&client_encoding=UTF8")
	d.must(err)
	t.Cleanup(func() { d.direct.Close() })
	return d
}

func (d database) must(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d database) exec(statement string) {
	d.Helper()
	_, err := d.direct.Exec(statement)
	d.must(err)
}

func (d database) count(from string) (n int) {
	d.Helper()
	d.must(d.direct.QueryRow("SELECT count(*) FROM " + from).Scan(&n))
	return n
}

func (d database) await(what string, reached func() bool) {
	d.Helper()
	for deadline := time.Now().Add(time.Minute); !reached(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.Fatal("still waiting for ", what)
		}
	}
}

func (d database) wantRefused(url, phrase string) {
	d.Helper()
	if _, err := sqlstore.OpenPostgres(d.Context(), url); err == nil || !strings.Contains(err.Error(), phrase) {
		d.Fatalf("got %v, want %q", err, phrase)
	}
}

func (d database) addObject(store *sqlstore.Store, id string) error {
	return store.Write(d.Context(), func(_ repo.Reader, head repo.Head) (*repo.Batch, error) {
		head.Log++
		return &repo.Batch{Head: head, Objects: []*repo.Object{{Num: head.Log, Key: id, ID: id}}}, nil
	})
}

func testTextIsStoredAsItCame(d database) {
	d.exec("ALTER DATABASE " + d.name + " SET client_encoding = 'LATIN1'")
	d.must(d.addObject(storagetest.OpenPostgres(d, d.url), "Müller/地"))
	if d.count("objects WHERE id = 'Müller/地'") != 1 {
		d.Error("the ID is garbled")
	}
	// What was stored through the wrong encoding is still read through it.
	d.exec("UPDATE objects SET key = 'MÃ¼ller', id = ''")
	if found, err := storagetest.OpenPostgres(d, d.url+"&client_encoding=LATIN1").Object(d.Context(), "Müller"); found == nil {
		d.Errorf("the URL's encoding was not used (%v)", err)
	}
}

// metered returns a URL of the database, and a count of the bytes that come from it.
func (d database) metered() (string, *atomic.Int64) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	d.must(err)
	d.Cleanup(func() { listener.Close() })
	var received meter
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("unix", filepath.Join(d.socketDir, ".s.PGSQL.5432"))
			if err != nil {
				return
			}
			go func() { _, _ = io.Copy(server, client); server.Close() }()
			go func() { _, _ = io.Copy(client, io.TeeReader(server, &received)); client.Close() }()
		}
	}()
	return fmt.Sprintf("postgres://dorepo@%s/%s?sslmode=disable", listener.Addr(), d.name), &received.Int64
}

type meter struct{ atomic.Int64 }

func (m *meter) Write(p []byte) (int, error) {
	m.Add(int64(len(p)))
	return len(p), nil
}

func testListingsFetchBoundedBytes(d database) {
	url, received := d.metered()
	ctx, store := d.Context(), storagetest.OpenPostgres(d, url)
	store.SetTimeout(time.Minute)
	const rows, size = 12, 500_000
	large := strings.Repeat("x", size)
	attributes := repo.Attributes{"a": {Value: large}}
	batch := &repo.Batch{}
	for n := int64(1); n <= rows; n++ {
		name := fmt.Sprintf("%02d", n)
		batch.Objects = append(batch.Objects, &repo.Object{Num: n, Key: name, Attributes: attributes})
		batch.Elements = append(batch.Elements, &repo.Element{Object: 1, Name: name, Attributes: attributes},
			&repo.Element{Object: 2, Name: name, Content: repo.Content{Data: []byte(large)}})
		batch.Audit = append(batch.Audit, &repo.AuditRecord{ID: name, Info: []byte(large)})
	}
	d.must(store.Write(ctx, func(repo.Reader, repo.Head) (*repo.Batch, error) { return batch, nil }))

	check := func(what string, listed int, err error) {
		d.Helper()
		if got := received.Swap(0); err != nil || listed < 2 || listed == rows || got > int64(listed+1)*size {
			d.Errorf("%s: %d rows took %d bytes (%v)", what, listed, got, err)
		}
	}
	objects, err := store.Objects(ctx, 0, rows)
	check("objects", len(objects), err)
	objects, err = store.ObjectsBefore(ctx, rows+1, rows)
	check("objects, newest first", len(objects), err)
	for i, object := range objects {
		if object.Num != int64(rows-i) {
			d.Fatalf("object %d is in place %d", object.Num, i)
		}
	}
	elements, err := store.Elements(ctx, 1, "", rows)
	check("elements", len(elements), err)
	elements, err = store.ElementRange(ctx, &repo.Element{Object: 2}, 2, true, rows)
	check("elements with their data", len(elements), err)
	records, err := store.Audit(ctx, repo.AuditFilter{}, rows)
	check("audit records", len(records), err)
}

func testWriteWaitsForALongCommit(d database) {
	first := storagetest.OpenPostgres(d, d.url)
	for _, limit := range []string{"", "&lock_timeout=50"} {
		second := storagetest.OpenPostgres(d, d.url+"&application_name=second"+limit)
		if limit == "" {
			second.SetTimeout(time.Second)
		}
		waited := make(chan error, 1)
		d.must(first.Write(d.Context(), func(repo.Reader, repo.Head) (*repo.Batch, error) {
			go func() { waited <- d.addObject(second, "id"+limit) }()
			tries := map[int]bool{}
			d.await("a second try", func() bool {
				var pid int
				if d.direct.QueryRow("SELECT pid FROM pg_stat_activity WHERE application_name = 'second' AND wait_event_type = 'Lock'").Scan(&pid) == nil {
					tries[pid] = true
				}
				return len(tries) > 1 || len(waited) > 0
			})
			return nil, nil
		}))
		d.must(<-waited)
	}
}

func testOtherDatabaseIsLeftAlone(d database) {
	wantWrong := func() {
		d.Helper()
		if _, err := sqlstore.ReopenPostgres(d.Context(), d.url, "another"); !errors.Is(err, repo.ErrWrongStore) {
			d.Fatalf("got %v", err)
		}
	}
	if wantWrong(); d.count("pg_tables WHERE schemaname = 'public'") > 0 {
		d.Fatal("tables were made")
	}
	_, blobs := storagetest.Embedded(d)
	instance := storagetest.Open(d, storagetest.OpenPostgres(d, d.url), blobs, repo.Options{}).Instance()
	wantWrong()
	store, err := sqlstore.ReopenPostgres(d.Context(), d.url, instance)
	d.must(err)
	d.must(store.Close())
}

func testRoleThatCannotCreateIsNamed(d database) {
	d.exec("CREATE ROLE plain LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	d.wantRefused(d.url+"&user=plain", "GRANT CREATE ON SCHEMA public")
	d.exec("GRANT CREATE ON SCHEMA public TO plain")
	storagetest.OpenPostgres(d, d.url+"&user=plain")
}

func testReadOnlyHostIsPassedOver(d database) {
	other := storagetest.StartPostgres(d)
	primary, standby := newDatabase(d.T, other), d
	standby.exec("CREATE DATABASE shared")
	standby.exec("ALTER DATABASE shared SET default_transaction_read_only = on")
	primary.exec("CREATE DATABASE shared")
	store := storagetest.OpenPostgres(d, "postgres://dorepo@/shared?host="+standby.socketDir+","+primary.socketDir)
	other.Stop()
	if _, err := store.Head(d.Context()); err == nil {
		d.Fatal("the store answered without its primary")
	}
	other.Start()
	d.await("a write", func() bool { return d.addObject(store, "id") == nil })
}

func testPgBouncer(d database) {
	program, err := exec.LookPath("/usr/sbin/pgbouncer")
	if err != nil && os.Getenv("CI") == "" {
		d.Skip(err)
	}
	d.must(err)
	// In Postgres's folder, which the user that it runs as can write to.
	config := filepath.Join(d.socketDir, "pgbouncer.ini")
	d.must(os.WriteFile(config, fmt.Appendf(nil, `[databases]
session = host=%[1]s dbname=%[2]s user=dorepo pool_mode=session
transaction = host=%[1]s dbname=%[2]s user=dorepo pool_mode=transaction
[pgbouncer]
unix_socket_dir = %[1]s
listen_port = 6432
auth_type = any
`, d.socketDir, d.name), 0o644))
	cmd := exec.CommandContext(d.Context(), program, config)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--user=nobody")
	}
	d.must(cmd.Start())
	d.Cleanup(func() { _ = cmd.Wait() })
	url := func(mode string) string { return "postgres://dorepo@/" + mode + "?port=6432&host=" + d.socketDir }
	d.await("PgBouncer", func() bool {
		conn, err := pgx.Connect(d.Context(), url("session"))
		return err == nil && conn.Close(d.Context()) == nil
	})

	for range 3 {
		d.wantRefused(url("transaction"), "pool_mode = session")
	}
	for _, id := range []string{"first start", "second start"} {
		store := storagetest.OpenPostgres(d, url("session"))
		d.must(errors.Join(d.addObject(store, id), store.Close()))
	}
	d.await("the migration lock", func() bool { return d.count("pg_locks WHERE locktype = 'advisory'") == 0 })
}
