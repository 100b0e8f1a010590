package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

const (
	testID   = storagetest.Prefix + "/repository"
	testUser = storagetest.Prefix + "/user"
	patience = time.Minute
)

// testKeys are the repository's, the challenge key and the user's; small, and so quick to make.
var testKeys = sync.OnceValue(func() (keys [3]*handle.PrivateKey) {
	for i := range keys {
		keys[i], _ = handle.GenerateKey(1024) // a nil key fails the test soon enough
	}
	return keys
})

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

// fixedRoster lists nobody, and names the repository's handle as the server's own.
type fixedRoster struct{ Roster }

func (fixedRoster) Members(context.Context) ([]Member, error) { return nil, nil }
func (fixedRoster) Handles() []string                         { return []string{testID} }

// rig is a repository that is served on loopback.
type rig struct {
	*Node
	service *operations.Service
	member  Member
	// name tells it from the other peers of a rig.
	name string
	// intercept, if set before the first call, may fail or delay an operation.
	intercept func(context.Context, *dop.Call) error
}

// errAnswered is from an intercept that has performed the operation itself.
var errAnswered = errors.New("answered")

func (r *rig) ServeDOP(ctx context.Context, call *dop.Call) error {
	if r.intercept != nil {
		if err := r.intercept(ctx, call); errors.Is(err, errAnswered) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return r.service.ServeDOP(ctx, call)
}

func newRig(t testing.TB, options repo.Options) *rig {
	return serveRig(t, storagetest.Repository(t, options))
}

func serveRig(t testing.TB, repository *repo.Repository) *rig {
	keys := testKeys()
	keyRecord := func(name string, key *handle.PrivateKey) *handle.Record {
		return &handle.Record{Name: name, Stamp: 1, Values: []handle.Value{handle.NewValue(300, handle.TypePublicKey, key.Public().Marshal())}}
	}
	must(t, repository.Merge(t.Context(), repo.Changes{
		Transactions: []repo.Incoming{{Transaction: repo.Transaction{Kind: repo.AddObject, ObjectID: testID, Stamp: 1}}},
		Handles:      []*handle.Record{keyRecord(testID, keys[0]), keyRecord(testUser, keys[2])},
	}))
	r := &rig{
		Node:    New(repository, Options{ID: testID, Roster: fixedRoster{}, Key: keys[0]}),
		service: operations.New(repository, operations.Options{ID: testID}),
	}
	r.Register(r.service)
	server, err := dop.NewServer(dop.Options{
		ID: testID, Handler: r, Directory: resolver.New(resolver.Options{Local: repository.Handles()}), Key: keys[0], ChallengeKey: keys[1],
	})
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go server.Serve(listener)                          //nolint:errcheck // it ends with Shutdown
	t.Cleanup(func() { server.Shutdown(t.Context()) }) //nolint:errcheck // the context has ended, so it cuts off what is left
	port := listener.Addr().(*net.TCPAddr).Port
	r.member = Member{
		DOP: dop.ServerInfo{Host: "127.0.0.1", Port: port, TLSPort: port, PublicKey: keys[1].Public().Marshal()},
		Key: keys[0].Public().Marshal(),
	}
	return r
}

func (r *rig) clientAs(t testing.TB, auth dop.Authenticator, security dop.Security) *client.Client {
	c, err := client.New(client.Options{
		Repository: testID, Server: &r.member.DOP, ServerKeys: []*handle.PublicKey{testKeys()[0].Public()}, Auth: auth, Security: security,
	})
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func (r *rig) client(t testing.TB) *client.Client {
	return r.clientAs(t, dop.KeyAuth(testID, testKeys()[0]), dop.TLS)
}

// startFlow carries the objects of one rig to another until stop, or the end of the test.
func startFlow(t testing.TB, method string, from, to *rig) (status func() Flow, stop func()) {
	l := &link{peer: peer{name: "peer"}, node: to.Node}
	if method == MethodPush {
		l.node = from.Node
	}
	running := startJob(t.Context(), l.objectFlow(method, func(context.Context, int) (route, error) {
		if method == MethodPush {
			c, err := from.dial(to.member, from.options.Key)
			return &push{client: c, repo: from.repo}, err
		}
		c, err := to.dial(from.member, to.options.Key)
		return pull{to.remote(c), to.repo}, err
	}))
	t.Cleanup(running.stop)
	return l.flows[0].snapshot, running.stop
}

// put stores an element, in a new object if need be.
func (r *rig) put(t testing.TB, id, element, text string) {
	t.Helper()
	if _, err := r.repo.Create(t.Context(), repo.NewObject{ID: id}); !errors.Is(err, repo.ErrExists) {
		must(t, err)
	}
	object, err := r.repo.Object(t.Context(), id)
	must(t, err)
	_, err = r.repo.PutElement(t.Context(), object, element, strings.NewReader(text), repo.PutOptions{})
	must(t, err)
}

// contents describes all that a client could see of the objects, by object and element.
func (r *rig) contents(t testing.TB) map[string]string {
	ctx, all := t.Context(), map[string]string{}
	for object, err := range r.repo.Objects(ctx, 0) {
		must(t, err)
		all[object.ID] = fmt.Sprint(object.Creator, object.AllAttributes())
		for element, err := range r.repo.Elements(ctx, object, "") {
			must(t, err)
			element, err = r.repo.Reload(ctx, element)
			if isGone(err) {
				continue
			}
			must(t, err)
			body, err := r.repo.ReadChecked(ctx, element.Content)
			must(t, err)
			_, err = io.Copy(io.Discard, body)
			must(t, errors.Join(err, body.Close()))
			all[object.ID+" "+element.Name] = fmt.Sprint(element.AllAttributes())
		}
	}
	return all
}

func difference(a, b map[string]string) error {
	for _, key := range slices.Concat(slices.Sorted(maps.Keys(a)), slices.Sorted(maps.Keys(b))) {
		if a[key] != b[key] {
			return fmt.Errorf("%s differs:\n%s\n%s", key, a[key], b[key])
		}
	}
	return nil
}

func (r *rig) has(t testing.TB, key string) error {
	if r.contents(t)[key] == "" {
		return fmt.Errorf("%s has not arrived", key)
	}
	return nil
}
