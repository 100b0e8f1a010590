package operations_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net"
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
	"github.com/dorepo/dorepo/repo/rights"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/storagetest"
)

const prefix = storagetest.Prefix

var testKeys sync.Map

// keyOf returns the key of a name. Keys are short and kept, since making them is slow.
func keyOf(name string) *handle.PrivateKey {
	generate, _ := testKeys.LoadOrStore(name, sync.OnceValue(func() *handle.PrivateKey {
		key, err := handle.GenerateKey(1024)
		if err != nil {
			panic(err)
		}
		return key
	}))
	return generate.(func() *handle.PrivateKey)()
}

// directory resolves the handles of several repositories, by prefix.
type directory map[string]*resolver.Resolver

func (d directory) of(name string) *resolver.Resolver {
	if found := d[handle.Prefix(name)]; found != nil {
		return found
	}
	return d[prefix] // it is the root too
}

func (d directory) Resolve(ctx context.Context, name string, types ...string) ([]handle.Value, error) {
	return d.of(name).Resolve(ctx, name, types...)
}

func (d directory) PublicKeys(ctx context.Context, name string) (map[uint32]*handle.PublicKey, error) {
	return d.of(name).PublicKeys(ctx, name)
}

func (d directory) VerifySecret(ctx context.Context, id handle.Ref, nonce, digest, proof []byte) error {
	return d.of(id.Handle).VerifySecret(ctx, id, nonce, digest, proof)
}

// site is a repository on real stores, served on a loopback port.
type site struct {
	t         testing.TB
	prefix    string
	id        string
	rows      search.Rows
	repo      *repo.Repository
	service   *operations.Service
	directory directory
	admin     *session
}

func newSite(t testing.TB, options operations.Options) *site {
	return newSiteIn(t, directory{}, prefix, options)
}

func newSiteIn(t testing.TB, dir directory, prefix string, options operations.Options, configure ...func(*dop.Options)) *site {
	t.Helper()
	s := &site{t: t, prefix: prefix, id: prefix + "/repository", directory: dir}
	here := handle.NewValue(1, handle.TypeObjectServer, []byte(s.id))
	store, blobs := storagetest.Embedded(t)
	s.rows = store
	s.repo = storagetest.Open(t, store, blobs, repo.Options{Prefix: prefix, CheckInternal: rights.Check, HandleValues: []handle.Value{here}, InlineBytes: 8 << 10})
	must(t, s.repo.Handles().SetHomed(t.Context(), handle.RootPrefix, true))
	dir[prefix] = resolver.New(resolver.Options{Local: s.repo.Handles()})
	options.ID, options.Admins, options.TempDir = s.id, []string{prefix + "/admin"}, t.TempDir()
	options.Directory, options.Key = dir, keyOf(s.id)
	s.service = operations.New(s.repo, options)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	port := listener.Addr().(*net.TCPAddr).Port
	info := dop.EncodeServerInfo([]dop.ServerInfo{{ID: "1", Host: "127.0.0.1", Port: port, TLSPort: port, PublicKey: keyOf("challenge").Public().Marshal()}})
	s.putHandle(s.id, here, handle.NewValue(2, handle.TypeObjectServerInfo, info), publicKey(s.id))
	_, err = s.repo.Create(t.Context(), repo.NewObject{ID: s.id})
	must(t, err)
	serving := dop.Options{ID: s.id, Handler: s.service, Directory: dir, Key: options.Key, ChallengeKey: keyOf("challenge")}
	for _, change := range configure {
		change(&serving)
	}
	server, err := dop.NewServer(serving)
	must(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		must(t, server.Shutdown(ctx))
		s.service.Close()
	})
	s.admin = s.user("admin")
	return s
}

func (s *site) enableSearch() {
	engine := search.New(s.repo, s.rows, storagetest.Index(s.t), search.Options{Repository: s.id, Timeout: 2 * time.Minute})
	var indexing sync.WaitGroup
	indexing.Go(func() { engine.Run(s.t.Context()) })
	s.t.Cleanup(indexing.Wait)
	s.service.EnableSearch(engine)
}

func publicKey(id string) handle.Value {
	return handle.NewValue(300, handle.TypePublicKey, keyOf(id).Public().Marshal())
}

func (s *site) putHandle(name string, values ...handle.Value) {
	s.t.Helper()
	var seq int64
	if old, err := s.repo.Handles().Get(s.t.Context(), name); err == nil {
		seq = old.Seq
	}
	must(s.t, s.repo.Handles().Put(s.t.Context(), name, values, seq))
}

// session is a client of one site, with one identity.
type session struct {
	*client.Client
	t  testing.TB
	id string
}

// user makes an identity, and connects as it.
func (s *site) user(name string, certificates ...[]byte) *session {
	id := s.prefix + "/" + name
	s.putHandle(id, publicKey(id))
	return s.connect(id, dop.KeyAuth(id, keyOf(id), certificates...))
}

func (s *site) anonymous() *session { return s.connect(dop.AnonymousID, nil) }

func (s *site) connect(id string, auth dop.Authenticator) *session {
	s.t.Helper()
	c, err := client.New(client.Options{Resolver: s.directory, Auth: auth, Repository: s.id})
	must(s.t, err)
	s.t.Cleanup(func() { c.Close() })
	return &session{c.At(s.id), s.t, id}
}

// certificate has issuer lend its rights to subject, from an hour ago for the given time.
func certificate(t testing.TB, issuer, subject string, lasting time.Duration) []byte {
	t.Helper()
	from := time.Now().Add(-time.Hour)
	der, err := dop.IssueCertificate(dop.Delegation{Subject: subject, Issuer: issuer, NotBefore: from, NotAfter: from.Add(lasting)}, keyOf(issuer))
	must(t, err)
	return der
}

// send runs an operation, and returns its last status line and its output.
func (c *session) send(object, operation, input string, params ...string) (dop.Message, string, error) {
	stream, err := c.Invoke(c.t.Context(), dop.Request{Object: object, Operation: operation, Params: dop.NewPairs(params...)})
	if err != nil {
		return dop.Message{}, "", err
	}
	defer stream.Close()
	status := stream.Status
	if status.Get("status") == "pending" {
		// If the server stops reading, its status says why.
		_, _ = io.WriteString(stream, input)
		_ = stream.CloseWrite()
		if status, err = stream.ReadStatus(); err != nil {
			return status, "", err
		}
	}
	output, err := io.ReadAll(stream)
	return status, string(output), err
}

func (c *session) try(object, operation string, params ...string) error {
	_, _, err := c.send(object, operation, "", params...)
	return err
}

// do returns the output of an operation that must succeed.
func (c *session) do(object, operation string, params ...string) string {
	c.t.Helper()
	_, output, err := c.send(object, operation, "", params...)
	must(c.t, err)
	return output
}

// create makes an object from pairs of an element's name and content.
func (c *session) create(elements ...string) string {
	c.t.Helper()
	id, err := c.Create(c.t.Context(), client.CreateOptions{})
	must(c.t, err)
	for i := 0; i < len(elements); i += 2 {
		c.put(id, elements[i], elements[i+1])
	}
	return id
}

func (c *session) tryPut(id, element, content string, params ...string) error {
	_, _, err := c.send(id, dop.OpPutElement, content, append(params, "elementid", element)...)
	return err
}

func (c *session) put(id, element, content string) {
	c.t.Helper()
	must(c.t, c.tryPut(id, element, content))
}

func (c *session) get(id, element string) string {
	c.t.Helper()
	return c.do(id, dop.OpGetElement, "elementid", element)
}

func (c *session) grant(id, caller, role string) {
	c.t.Helper()
	c.do(id, "dorepo/grant", "caller", caller, "role", role)
}

// column returns the values of a key in the lines that have it.
func column(t testing.TB, output, key string) string {
	t.Helper()
	var values []string
	for line := range strings.Lines(output) {
		m, err := dop.ParseMessage([]byte(line))
		must(t, err)
		if value, found := m.Lookup(key); found {
			values = append(values, value)
		}
	}
	return strings.Join(values, " ")
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got  %.500v\nwant %.500v", got, want)
	}
}

func sameMap(t testing.TB, got, want map[string]string) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Fatalf("got  %.200q\nwant %.200q", got, want)
	}
}

// refused checks an error's code, and that its message has each phrase.
func refused(t testing.TB, err error, code dop.Code, phrases ...string) {
	t.Helper()
	if !errors.Is(err, code) {
		t.Fatalf("got %v, want error %d", err, code)
	}
	contains(t, err.Error(), phrases...)
}

func contains(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%.2000s", phrase, text)
		}
	}
}

func lacks(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if strings.Contains(text, phrase) {
			t.Fatalf("%q should not be in:\n%.2000s", phrase, text)
		}
	}
}

func eventually(t testing.TB, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the condition never held")
		}
	}
}

// logBuffer is a log that tests may read while it is written.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
