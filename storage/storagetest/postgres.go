package storagetest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/dorepo/dorepo/storage/sqlstore"
)

// Postgres is a Postgres server that listens on a Unix socket only.
type Postgres struct {
	process
	dir, bin  string
	databases atomic.Int32
}

// StartPostgres starts a server that lasts as long as the test.
func StartPostgres(t testing.TB) *Postgres {
	t.Helper()
	initdb, err := filepath.EvalSymlinks(find(t, "initdb", "/usr/lib/postgresql/*/bin/initdb"))
	must(t, err)
	// Not t.TempDir, which another user cannot enter.
	dir, err := os.MkdirTemp("", "dorepo-pg-")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	p := &Postgres{dir: dir, bin: filepath.Dir(initdb)}
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(p.Program(program), append(args, "-D", filepath.Join(dir, "data"))...)
		cmd.Dir, cmd.SysProcAttr = dir, childAttributes(t, dir)
		return cmd
	}
	if output, err := command("initdb", "-A", "trust", "-U", "dorepo", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v: %s", err, output)
	}
	p.process = process{
		t: t, quit: syscall.SIGQUIT,
		command: func() *exec.Cmd { return command("postgres", "-k", dir, "-c", "listen_addresses=") },
		ready:   func() error { return p.exec("SELECT 1") },
	}
	t.Cleanup(p.Stop)
	p.Start()
	return p
}

// Program returns the path of one of Postgres's programs, such as pg_dump.
func (p *Postgres) Program(name string) string { return filepath.Join(p.bin, name) }

func (p *Postgres) url(database string) string {
	return "postgres://dorepo@/" + database + "?host=" + p.dir
}

func (p *Postgres) exec(statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, p.url("postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}

// NewDatabase creates an empty database and returns its URL.
func (p *Postgres) NewDatabase(t testing.TB) string {
	t.Helper()
	name := fmt.Sprintf("test%d", p.databases.Add(1))
	must(t, p.exec("CREATE DATABASE "+name))
	return p.url(name)
}

// OpenPostgres opens the database at url for as long as the test lasts.
func OpenPostgres(t testing.TB, url string) *sqlstore.Store {
	t.Helper()
	store, err := sqlstore.OpenPostgres(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { store.Close() })
	return store
}
