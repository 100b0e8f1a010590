// Package doptest starts DOP servers on loopback, for the tests of dop and its client.
package doptest

import (
	"context"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
)

// The identities that every [Directory] starts with.
const (
	Repository = "test/repository"
	Alice      = "test/alice"
	Bob        = "test/bob"
)

// Patience bounds every wait of a test.
const Patience = 30 * time.Second

var keys sync.Map

// Key returns the same small, quick key for the same name.
func Key(name string) *handle.PrivateKey {
	key, ok := keys.Load(name)
	if !ok {
		fresh, err := handle.GenerateKey(1024)
		if err != nil {
			panic(err)
		}
		key, _ = keys.LoadOrStore(name, fresh)
	}
	return key.(*handle.PrivateKey)
}

// Auth returns the authenticator of an identity, with its [Key].
func Auth(id string, certificates ...[]byte) dop.Authenticator {
	return dop.KeyAuth(id, Key(id), certificates...)
}

// Directory is a Handle System in memory.
type Directory struct {
	handles sync.Map
}

// NewDirectory returns a directory with the keys of the repository, Alice and Bob.
func NewDirectory() *Directory {
	d := &Directory{}
	for _, id := range []string{Repository, Alice, Bob} {
		d.SetKey(id, Key(id))
	}
	return d
}

// Set replaces a handle's values.
func (d *Directory) Set(name string, values ...handle.Value) {
	d.handles.Store(handle.Fold(name), values)
}

// SetKey makes key a handle's only value.
func (d *Directory) SetKey(name string, key *handle.PrivateKey) {
	d.Set(name, handle.NewValue(300, handle.TypePublicKey, key.Public().Marshal()))
}

// Publish lists a repository's servers in its handle.
func (d *Directory) Publish(repository string, servers ...dop.ServerInfo) {
	d.Set(repository, handle.NewValue(300, handle.TypePublicKey, Key(repository).Public().Marshal()),
		handle.NewValue(1, handle.TypeObjectServerInfo, dop.EncodeServerInfo(servers)))
}

// Resolve returns a handle's values of the given types.
func (d *Directory) Resolve(_ context.Context, name string, types ...string) ([]handle.Value, error) {
	values, ok := d.handles.Load(handle.Fold(name))
	if !ok {
		return nil, handle.ErrNotFound
	}
	return handle.Select(values.([]handle.Value), nil, types), nil
}

// PublicKeys implements [dop.Directory].
func (d *Directory) PublicKeys(ctx context.Context, name string) (map[uint32]*handle.PublicKey, error) {
	values, err := d.Resolve(ctx, name, handle.TypePublicKey)
	found := map[uint32]*handle.PublicKey{}
	for _, value := range values {
		if found[value.Index], err = handle.UnmarshalPublicKey(value.Data); err != nil {
			break
		}
	}
	return found, err
}

// VerifySecret implements [dop.Directory].
func (d *Directory) VerifySecret(ctx context.Context, id handle.Ref, nonce, digest, proof []byte) error {
	values, _ := d.Resolve(ctx, id.Handle, handle.TypeSecretKey)
	for _, value := range values {
		if handle.VerifySecret(value.Data, slices.Concat(nonce, digest), proof, handle.MaxRounds) == nil {
			return nil
		}
	}
	return handle.ErrSignature
}

// Server is a running server.
type Server struct {
	*dop.Server
	ID        string
	Info      dop.ServerInfo
	Directory *Directory
}

// HandlerFunc makes a function a [dop.Handler].
type HandlerFunc func(ctx context.Context, call *dop.Call) error

// ServeDOP calls f.
func (f HandlerFunc) ServeDOP(ctx context.Context, call *dop.Call) error { return f(ctx, call) }

// Start serves handler until the test ends. It fills in the options that are missing.
func Start(t testing.TB, options dop.Options, handler HandlerFunc) *Server {
	t.Helper()
	if options.ID == "" {
		options.ID = Repository
	}
	if options.Directory == nil {
		options.Directory = NewDirectory()
	}
	options.Handler, options.Key, options.ChallengeKey = handler, Key(options.ID), Key("challenge")
	server, err := dop.NewServer(options)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	port := listener.Addr().(*net.TCPAddr).Port
	s := &Server{server, options.ID, dop.ServerInfo{ID: "1", Host: "127.0.0.1", Port: port, TLSPort: port, PublicKey: options.ChallengeKey.Public().Marshal()}, options.Directory.(*Directory)}
	t.Cleanup(func() {
		s.Kill()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return s
}

// Kill drops every connection at once.
func (s *Server) Kill() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Shutdown(ctx)
}

// Dial connects, and closes the connection when the test ends.
func (s *Server) Dial(t testing.TB, dialer dop.Dialer) *dop.Conn {
	t.Helper()
	dialer.Directory, dialer.HandshakeTimeout = s.Directory, Patience
	conn, err := dialer.Dial(t.Context(), s.ID, s.Info)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// Receive waits for a value.
func Receive[T any](t testing.TB, values <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-values:
	case <-time.After(Patience):
		t.Fatal("gave up waiting")
	}
	return value
}
