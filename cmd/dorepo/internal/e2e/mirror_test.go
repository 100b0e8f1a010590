package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/mirror"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func (s *testServer) mirrorStatus() (status mirror.Status) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run("mirror", "status", "--json")), &status))
	return status
}

// awaitFlows waits until the server has that many flows, and all are as wanted.
func (s *testServer) awaitFlows(count int, wanted func(mirror.Flow) bool) {
	s.t.Helper()
	c := s.connect().Client
	eventually(s.t, func() error {
		status, err := mirror.ReadStatus(s.t.Context(), c)
		if err == nil && (len(status.Flows) != count || slices.ContainsFunc(status.Flows, func(f mirror.Flow) bool { return !wanted(f) })) {
			return fmt.Errorf("the flows are %+v", status.Flows)
		}
		return err
	})
}

func flowIsCurrent(f mirror.Flow) bool { return !f.Failing && !f.Contact.IsZero() && f.Lag <= 0 }
func flowIsFailing(f mirror.Flow) bool { return f.Failing && f.Error != "" }

// depositSample stores an object with a small and a large element.
func (s *testServer) depositSample() string {
	s.t.Helper()
	return s.run("put", writeFile(s.t, "small", []byte("text")), writeFile(s.t, "large", noise(3<<19)), "--attr", "title=Sample")
}

func TestMirrorServesWithItsSourceDownAndIsPromoted(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	id, gone := source.depositSample(), source.depositSample()
	replica := startMirror(t, source)
	chained, sibling := startMirror(t, replica), startMirror(t, source)
	source.run("rm", "--object", gone)
	source.run("handle", "create", testPrefix+"/reader", "300:HS_SECKEY=open sesame")
	source.run("invoke", id, "dorepo/grant", "caller="+testPrefix+"/reader", "role=read")
	awaitSameData(t, source, replica, chained, sibling)
	source.awaitFlows(6, flowIsCurrent)
	writeAt := fmt.Sprintf("write to 127.0.0.1 (DOP port %d", source.info.DOP.Port())
	chained.try("attr", id, "k=v").fails(t, "read-only", writeAt)
	// Other Handle writes find the primary site by themselves.
	chained.try("handle", "home", "20.500.9").fails(t, "read-only", writeAt)
	replica.try("mirror", "invite", "--writable").fails(t, "read-only")
	if _, err := os.Stat(filepath.Join(replica.data, "admin")); err == nil {
		t.Error("the mirror made an administrator of its own")
	}

	source.kill()
	replica.stop()
	replica.start() // with --join again
	secret := writeFile(t, "secret", []byte("open sesame"))
	wantPhrases(t, replica.run("get", id, "small", "--identity", "300:"+testPrefix+"/reader", "--secret-file", secret), "text")
	replica.try("get", id, "small", "--anonymous").fails(t, "may not")
	wantPhrases(t, replica.run("resolve", id), source.info.RepositoryID())
	wantPhrases(t, replica.run("handle", "ls", testPrefix), id)
	eventually(t, func() error {
		if status := replica.run("mirror", "status"); !strings.Contains(status, "failing") || !strings.Contains(status, "refused") {
			return errors.New(status)
		}
		return nil
	})
	_, metrics := replica.probe("/metrics")
	wantPhrases(t, metrics, "dorepo_mirror_lag_seconds{", `direction="in",log="objects",peer="dorepo"} 1`)

	replica.stop()
	replica.start("--promote", "--replace-key", "admin")
	replica.depositSample()
	replica.run("handle", "create", testPrefix+"/new", "URL=x")
	sibling.stop()
	sibling.start("--join", replica.invite("--writable", "--push-to", sibling.info.DOP.String()))
	sibling.depositSample()
	awaitSameData(t, replica, chained, sibling)
	values, err := chained.connect().Resolver.Resolve(t.Context(), source.info.RepositoryID(), handle.TypeObjectServerInfo)
	must(t, err)
	if listed, err := dop.ParseServerInfo(values[0].Data); err != nil || len(listed) != 3 || listed[0].Address() != replica.info.DOP.String() {
		t.Errorf("the servers are %+v: %v", listed, err)
	}
}

func TestInvitationIsForOneServerAndExpires(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	invitation := source.invite()
	refused := func(s *testServer, phrase string, flags ...string) {
		t.Helper()
		runProgram(t, nil, s.serveArgs(flags...)...).fails(t, phrase)
	}
	first, second := newServer(t), newServer(t)

	source.stop()
	refused(source, "a repository of its own", "--join", invitation)
	refused(first, "connection refused", "--join", invitation)
	refused(first, "--join again")
	refused(first, "leave out --prefix", "--join", invitation, "--prefix", "other")
	refused(first, "not a whole invitation", "--join", writeFile(t, "cut", []byte(`{"format":`)))
	again := newServer(t, "--join", invitation)
	must(t, os.CopyFS(again.data, os.DirFS(first.data)))
	source.start()
	first.start("--join", invitation)

	refused(second, "used by another server", "--join", invitation)
	refused(second, "expired", "--join", source.invite("--valid-for", "1ms"))
	var forged mirror.Invitation
	must(t, json.Unmarshal([]byte(source.run("mirror", "invite")), &forged))
	forged.Servers[0].Key = first.info.RepositoryKey
	file, err := json.Marshal(forged)
	must(t, err)
	refused(second, "TLS key", "--join", writeFile(t, "forged", file))

	// The folder as it was before is that of a server which never got the source's answer.
	first.kill()
	again.start()
	awaitSameData(t, source, again)
	again.awaitFlows(3, flowIsCurrent)
	if again.info.Number != first.info.Number {
		t.Errorf("it was server %d, and is now %d", first.info.Number, again.info.Number)
	}

	// The mirror may still copy the removal of its own key, so it is asked as the administrator.
	must(t, os.CopyFS(filepath.Join(again.data, "admin"), os.DirFS(filepath.Join(source.data, "admin"))))
	source.run("mirror", "remove", again.mirrorStatus().Name)
	time.Sleep(time.Second) // for so long a removed key may still work on an open connection
	id := source.depositSample()
	again.awaitFlows(3, flowIsFailing)
	again.try("ls", id).fails(t, "no such object")
	source.try("mirror", "remove", "mirror-00000000").fails(t, "no mirror named")
}

func TestPeersFindEachOtherAfterMovingAndNewKeys(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	replica := startMirror(t, source)
	for _, moved := range []*testServer{replica, source} {
		moved.stop()
		moved.info = nil // new ports
		moved.start("--replace-key", "repository", "--replace-key", "site")
		source.depositSample()
		awaitSameData(t, source, replica)
	}
	source.awaitFlows(3, func(f mirror.Flow) bool { return f.Address == replica.info.DOP.String() && flowIsCurrent(f) })
}

func TestWritableAndPushedMirrors(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	id := source.depositSample()
	writable := startMirror(t, source, "--writable")

	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	invitation := source.invite("--push-to", free.Addr().String())
	// The mirror is given no address at which its source could be reached.
	var terms mirror.Invitation
	file, err := os.ReadFile(invitation)
	must(t, errors.Join(err, json.Unmarshal(file, &terms)))
	terms.Servers[0].Port = 0
	file, err = json.Marshal(terms)
	must(t, err)
	pushed := newServer(t, "--join", writeFile(t, "invitation", file), "--dop", free.Addr().String())
	pushed.start()
	awaitSameData(t, source, writable, pushed)

	source.stop()
	writable.run("attr", id, "where=mirror")
	writable.run("rm", id, "small")
	writable.run("handle", "create", testPrefix+"/secret", "HS_SECKEY=s")
	writable.depositSample()
	source.start()
	source.run("attr", id, "also=source")
	awaitSameData(t, source, writable, pushed)
	wantPhrases(t, pushed.run("attr", id), "where", "also")
	source.awaitFlows(9, flowIsCurrent)
	pushed.awaitFlows(3, func(f mirror.Flow) bool { return f.Method == mirror.MethodPush && !f.Outgoing && flowIsCurrent(f) })

	source.run("attr", id, "last=word")
	pushed.run("mirror", "status", "--wait")
	source.kill()
	wantPhrases(t, pushed.run("attr", id), "word")
	if status := pushed.run("mirror", "status"); strings.Contains(status, "current") {
		t.Errorf("with its source dead, the mirror says:\n%s", status)
	}
}

func TestMirrorOfRestoredServerMissesNothing(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	replica := startMirror(t, source, "--writable")
	source.depositSample()
	backup := filepath.Join(t.TempDir(), "backup.tar.zst")
	source.run("backup", backup)
	lost := source.depositSample()
	awaitSameData(t, source, replica)
	source.kill()

	restored := newServer(t)
	restored.run("restore", backup)
	restored.start()
	restored.depositSample()
	// Being writable, the mirror also gives back what the backup lacked.
	awaitSameData(t, restored, replica)
	wantPhrases(t, restored.run("get", lost, "small"), "text")
}

func TestRestoreUndoesDeletionsOnReadOnlyMirror(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	replica := startMirror(t, source)
	id := source.depositSample()
	backup := filepath.Join(t.TempDir(), "backup.tar.zst")
	source.run("backup", backup)
	source.run("rm", "--object", id)
	source.run("handle", "rm", id)
	awaitSameData(t, source, replica)
	source.kill()

	restored := newServer(t)
	restored.run("restore", backup)
	restored.start()
	restored.run("attr", id, "after=restoring")
	c := replica.connect()
	eventually(t, func() error {
		_, unresolved := c.Resolver.Resolve(t.Context(), id)
		_, absent := c.Client.Attributes(t.Context(), id, "large")
		return errors.Join(unresolved, absent)
	})
	wantPhrases(t, replica.run("get", id, "small"), "text")
	wantPhrases(t, replica.run("attr", id), "Sample", "restoring")
}

func TestServersOfOneMirrorTakeTurns(t *testing.T) {
	t.Parallel()
	source := startServer(t)
	storage := []string{"--database", storagetest.StartPostgres(t).NewDatabase(t), "--elements", t.TempDir()}
	first, second := newServer(t, storage...), newServer(t, storage...)
	first.start("--join", source.invite())
	runProgram(t, nil, second.serveArgs()...).fails(t, "an invitation of its own")
	second.start("--join", source.invite())
	source.depositSample()
	awaitSameData(t, source, second)
	second.awaitFlows(3, flowIsCurrent)
	second.run("mirror", "status", "--wait")
	source.run("mirror", "status", "--wait")
	source.awaitFlows(3, func(f mirror.Flow) bool { return strings.Count(f.Address, ",") == 1 })

	first.kill()
	source.depositSample()
	awaitSameData(t, source, second)
}
