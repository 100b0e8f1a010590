package client_test

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %.200v, want %.200v", any(got), any(want))
	}
}

func all[T any](items iter.Seq2[T, error]) (list []T) {
	for item, err := range items {
		list = append(list, must(item, err))
	}
	return list
}

func read(r io.ReadCloser, err error) string {
	defer must(r, err).Close()
	return string(must(io.ReadAll(r)))
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// connect lists the servers in their repository's handle, and returns Alice's client.
func connect(t *testing.T, options client.Options, servers ...*doptest.Server) *client.Client {
	var list []dop.ServerInfo
	for _, server := range servers {
		list = append(list, server.Info)
	}
	servers[0].Directory.Publish(doptest.Repository, list...)
	options.Resolver, options.Repository, options.Auth = servers[0].Directory, doptest.Repository, doptest.Auth(doptest.Alice)
	c := must(client.New(options))
	t.Cleanup(func() { c.Close() })
	return c
}

// connectToRepository returns a client of a real repository, as its administrator.
func connectToRepository(t *testing.T) *client.Client {
	store, directory := storagetest.Repository(t, repo.Options{}), doptest.NewDirectory()
	service := operations.New(store, operations.Options{ID: doptest.Repository, Admins: []string{doptest.Alice}, Directory: directory, Audit: true})
	c := connect(t, client.Options{}, doptest.Start(t, dop.Options{Directory: directory}, service.ServeDOP))
	must(store.Create(t.Context(), repo.NewObject{ID: doptest.Repository}))
	return c
}

func TestElements(t *testing.T) { exerciseElements(t, connectToRepository(t)) }
func TestObjects(t *testing.T)  { exerciseObjects(t, connectToRepository(t)) }

func exerciseElements(t *testing.T, c *client.Client) {
	ctx := t.Context()
	id := must(c.Create(ctx, client.CreateOptions{}))
	const name = "dir/Grüße & 100%.bin"
	for _, size := range []int{0, 1, 12<<10 - 1, 12 << 10, 16 << 10, 3_000_000} {
		check(t, c.Put(ctx, id, name, iotest.HalfReader(bytes.NewReader(noise(size)))))
		equal(t, read(c.Get(ctx, id, name)), string(noise(size)))
	}
	check(t, c.Put(ctx, id, "log", strings.NewReader("first,")))
	check(t, c.Append(ctx, id, "log", strings.NewReader("second")))
	equal(t, read(c.GetRange(ctx, id, "log", 3, 4)), "st,s")
	equal(t, read(c.GetRange(ctx, id, "log", 6, 100)), "second")
	equal(t, read(c.GetRange(ctx, id, "log", 12, -1)), "")

	abandoned := must(c.Get(ctx, id, name))
	check(t, abandoned.Close())
	check(t, c.DeleteElement(ctx, id, name))
	names := all(c.Elements(ctx, id))
	equal(t, []bool{slices.Contains(names, "log"), slices.Contains(names, name)}, []bool{true, false})
	_, err := c.Get(ctx, id, name)
	equal(t, dop.CodeOf(err), dop.ErrNoSuchElement)
	equal(t, dop.CodeOf(c.Put(ctx, id+"-absent", "x", bytes.NewReader(noise(1<<20)))), dop.ErrNoSuchObject)
}

func exerciseObjects(t *testing.T, c *client.Client) {
	ctx := t.Context()
	id := must(c.Create(ctx, client.CreateOptions{Name: "a name"}))
	_, err := c.Create(ctx, client.CreateOptions{ID: id})
	equal(t, dop.CodeOf(err), dop.ErrExists)
	equal(t, slices.Contains(all(c.Objects(ctx)), id), true)
	equal(t, slices.Contains(must(c.Operations(ctx, id)), dop.OpGetElement), true)

	check(t, c.SetAttributes(ctx, id, "", map[string]string{"Title": "日本\n=&", `a,\b`: "gone"}))
	check(t, c.DeleteAttributes(ctx, id, "", `a,\b`))
	check(t, c.Put(ctx, id, "content", bytes.NewReader(noise(100_000))))
	check(t, c.SetAttributes(ctx, id, "content", map[string]string{"mime-type": "text/plain"}))
	attributes := must(c.Attributes(ctx, id, ""))
	equal(t, []string{attributes["Title"], attributes[`a,\b`]}, []string{"日本\n=&", ""})
	elements := must(c.Describe(ctx, id)).Elements
	content := elements[slices.IndexFunc(elements, func(e client.Element) bool { return e.Name == "content" })]
	equal(t, content.Attributes, must(c.Attributes(ctx, id, "content")))
	equal(t, content.Attributes["internal.size"], "100000")

	archive := read(c.Zip(ctx, id))
	equal(t, must(zip.NewReader(strings.NewReader(archive), int64(len(archive)))).File[0].Name, "_internal/metadata")
	twin := must(c.Create(ctx, client.CreateOptions{Zip: strings.NewReader(archive)}))
	equal(t, read(c.Get(ctx, twin, "content")), string(noise(100_000)))

	check(t, errors.Join(c.AddType(ctx, id, "0.TYPE/A"), c.AddType(ctx, id, "0.TYPE/B"), c.RemoveType(ctx, id, "0.TYPE/A")))
	equal(t, must(c.Types(ctx, id)), []string{"0.TYPE/B"})
	equal(t, []bool{must(c.HasType(ctx, id, "0.TYPE/A")), must(c.HasType(ctx, id, "0.TYPE/B"))}, []bool{false, true})
	check(t, c.GrantKey(ctx, id, strings.NewReader("wrapped")))
	equal(t, must(c.Allowed(ctx, "", dop.Request{Object: id, Operation: dop.OpDeleteObject})), true)

	certificate := must(dop.IssueCertificate(dop.Delegation{Issuer: doptest.Bob, Subject: id, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}, doptest.Key(doptest.Bob)))
	check(t, c.AddCredential(ctx, id, certificate))
	equal(t, must(c.Credentials(ctx, id)), [][]byte{certificate})

	log := all(c.Transactions(ctx, 0))
	equal(t, must(c.Exists(ctx, id)), true)
	check(t, c.Delete(ctx, id))
	equal(t, must(c.Exists(ctx, id)), false)
	news := all(c.Transactions(ctx, log[len(log)-1].ID))
	equal(t, []string{news[len(news)-1].Type, news[len(news)-1].Object}, []string{"del", id})
}

func TestAudit(t *testing.T) {
	c, ctx := connectToRepository(t), t.Context()
	id := must(c.Create(ctx, client.CreateOptions{}))
	check(t, c.Put(ctx, id, "content", strings.NewReader("recorded")))
	var records []string
	doptest.Eventually(t, "the record is stored", func() bool {
		records = all(c.AuditRecords(ctx, client.AuditQuery{Object: id, Operation: dop.OpPutElement, Start: time.Now().Add(-time.Hour)}))
		return len(records) == 1
	})
	equal(t, read(c.AuditRecord(ctx, records[0], "in")), "recorded")
}

func TestFailedUploadLeavesTheElement(t *testing.T) {
	c, ctx := connectToRepository(t), t.Context()
	id := must(c.Create(ctx, client.CreateOptions{}))
	check(t, c.Put(ctx, id, "content", strings.NewReader("before")))
	for _, size := range []int{10, 1 << 20} {
		err := c.Put(ctx, id, "content", io.MultiReader(bytes.NewReader(noise(size)), iotest.ErrReader(io.ErrUnexpectedEOF)))
		equal(t, errors.Is(err, io.ErrUnexpectedEOF), true)

		cancelled, cancel := context.WithCancel(ctx)
		err = c.Put(cancelled, id, "content", io.MultiReader(bytes.NewReader(noise(size)), endAfter(cancel)))
		equal(t, errors.Is(err, context.Canceled), true)
	}
	equal(t, read(c.Get(ctx, id, "content")), "before")
}

// endAfter is a source that ends cleanly because its context did.
type endAfter func()

func (f endAfter) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}
