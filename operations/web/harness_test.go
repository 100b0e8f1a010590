package web

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"golang.org/x/net/html"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/rest"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
	"github.com/dorepo/dorepo/repo/search"
	"github.com/dorepo/dorepo/storage/storagetest"
)

const (
	prefix       = storagetest.Prefix
	repositoryID = prefix + "/repository"
	adminID      = prefix + "/admin"
	guestID      = prefix + "/guest"
	keyIndex     = 300
	secret       = "correct horse"
)

var siteKey = sync.OnceValues(func() (*handle.PrivateKey, error) { return handle.GenerateKey(1024) })

// world is a site on real stores and sockets. Its proxy answers 418.
type world struct {
	t             *testing.T
	site          *Site
	blobs         *failingBlobs
	plain, secure *httptest.Server
	// admin and guest log in by Basic; guest has no rights.
	admin, guest, stranger *visitor
}

// failingBlobs makes reads fail after some bytes, once failAfter is not negative.
type failingBlobs struct {
	repo.BlobStore
	failAfter atomic.Int64
}

func (b *failingBlobs) Get(ctx context.Context, key string, start, length int64) (io.ReadCloser, error) {
	body, err := b.BlobStore.Get(ctx, key, start, length)
	if n := b.failAfter.Load(); err == nil && n >= 0 {
		return struct {
			io.Reader
			io.Closer
		}{io.MultiReader(io.LimitReader(body, n), iotest.ErrReader(io.ErrClosedPipe)), body}, nil
	}
	return body, err
}

func newWorld(t *testing.T, configure ...func(*Options)) *world {
	return newWorldWith(t, operations.Options{}, configure...)
}

func newWorldWith(t *testing.T, settings operations.Options, configure ...func(*Options)) *world {
	store, files := storagetest.Embedded(t)
	w := &world{t: t, blobs: &failingBlobs{BlobStore: files}}
	w.blobs.failAfter.Store(-1)
	admin := handle.Ref{Handle: adminID, Index: keyIndex}
	owner := handle.NewValue(adminIndex, handle.TypeAdmin, handle.Admin{Ref: admin, Rights: handle.AllRights}.Marshal())
	repository := storagetest.Open(t, store, w.blobs, repo.Options{InlineBytes: 4096, CheckInternal: rights.Check, HandleValues: []handle.Value{owner}})
	_, err := repository.Create(t.Context(), repo.NewObject{ID: repositoryID})
	must(t, err)
	for _, id := range []string{adminID, guestID} {
		must(t, repository.Handles().Put(t.Context(), id, []handle.Value{owner, handle.NewValue(keyIndex, handle.TypeSecretKey, []byte(secret))}, 0))
	}
	key, err := siteKey()
	must(t, err)
	directory := resolver.New(resolver.Options{Local: repository.Handles()})
	handles, err := server.New(server.Options{
		Store: repository.Handles(), Site: handle.NewSite(netip.MustParseAddr("127.0.0.1"), 1, 2, key.Public()), Key: key,
		Resolver: directory, Admins: []handle.Ref{admin},
	})
	must(t, err)
	settings.ID, settings.Admins, settings.TempDir = repositoryID, []string{adminID}, t.TempDir()
	service := operations.New(repository, settings)
	engine := search.New(repository, store, storagetest.Index(t), search.Options{})
	var indexing sync.WaitGroup
	indexing.Go(func() { engine.Run(t.Context()) })
	t.Cleanup(indexing.Wait)
	service.EnableSearch(engine)

	options := Options{Service: service, Handles: handles, Resolver: directory, Login: rest.NewLogin(rest.LoginOptions{Resolver: directory})}
	for _, change := range configure {
		change(&options)
	}
	w.site = New(options)
	handler := w.site.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) }))
	w.plain, w.secure = httptest.NewServer(handler), httptest.NewTLSServer(handler)
	t.Cleanup(w.plain.Close)
	t.Cleanup(w.secure.Close)
	w.admin, w.guest, w.stranger = w.visitor(w.secure, adminID), w.visitor(w.secure, guestID), w.visitor(w.secure, "")
	return w
}

// visitor keeps cookies, and follows no redirects.
type visitor struct {
	t        *testing.T
	client   *http.Client
	base     string
	identity string
}

func (w *world) visitor(at *httptest.Server, identity string) *visitor {
	jar, err := cookiejar.New(nil)
	must(w.t, err)
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &visitor{w.t, &http.Client{Transport: at.Client().Transport, Jar: jar, CheckRedirect: stay}, at.URL, identity}
}

type answer struct {
	t      *testing.T
	what   string
	status int
	header http.Header
	body   string
	err    error // of reading the body
}

// do takes headers as names and values in turn.
func (v *visitor) do(method, path, body string, headers ...string) answer {
	v.t.Helper()
	request, err := http.NewRequestWithContext(v.t.Context(), method, v.base+strings.TrimPrefix(path, v.base), strings.NewReader(body))
	must(v.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	return v.send(request)
}

func (v *visitor) send(request *http.Request) answer {
	v.t.Helper()
	if v.identity != "" {
		request.SetBasicAuth("300%3A"+v.identity, secret)
	}
	response, err := v.client.Do(request)
	must(v.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return answer{v.t, request.Method + " " + request.URL.RequestURI(), response.StatusCode, response.Header, string(data), err}
}

func (v *visitor) get(path string, headers ...string) answer {
	v.t.Helper()
	return v.do(http.MethodGet, path, "", headers...)
}

func (v *visitor) submit(path string, form url.Values, headers ...string) answer {
	v.t.Helper()
	return v.do(http.MethodPost, path, form.Encode(), append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
}

// upload posts names and values in turn. A name that starts with @ is a file's.
func (v *visitor) upload(path string, parts ...string) answer {
	v.t.Helper()
	return v.do(http.MethodPost, path, multipartBody(parts...), "Content-Type", "multipart/form-data; boundary="+boundary)
}

const boundary = "boundary"

func multipartBody(parts ...string) string {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	_ = form.SetBoundary(boundary)
	for i := 0; i < len(parts); i += 2 {
		if name, isFile := strings.CutPrefix(parts[i], "@"); isFile {
			file, _ := form.CreateFormFile("file", name)
			_, _ = io.WriteString(file, parts[i+1])
		} else {
			_ = form.WriteField(name, parts[i+1])
		}
	}
	form.Close()
	return body.String()
}

// deposit creates an object as the administrator, and returns its ID.
func (w *world) deposit(parts ...string) string {
	w.t.Helper()
	return decode[createdJSON](w.admin.upload(objectsPath, parts...).is(http.StatusCreated)).ID
}

func (a answer) is(status int, phrases ...string) answer {
	a.t.Helper()
	if a.status != status || a.err != nil {
		a.t.Fatalf("%s: status %d (%v), want %d\n%.2000s", a.what, a.status, a.err, status, a.body)
	}
	for _, phrase := range phrases {
		if !strings.Contains(a.body, phrase) {
			a.t.Fatalf("%s: %q is missing from\n%.5000s", a.what, phrase, a.body)
		}
	}
	return a
}

func (a answer) lacks(phrases ...string) answer {
	a.t.Helper()
	for _, phrase := range phrases {
		if strings.Contains(a.body, phrase) || strings.Contains(strings.Join(a.header["Link"], ""), phrase) {
			a.t.Fatalf("%s: %q should not be in\n%.5000s", a.what, phrase, a.body)
		}
	}
	return a
}

func (a answer) has(header, want string) answer {
	a.t.Helper()
	if got := strings.Join(a.header.Values(header), ", "); !strings.Contains(got, want) {
		a.t.Fatalf("%s: %s is %q, want %q in it", a.what, header, got, want)
	}
	return a
}

func decode[T any](a answer) (value T) {
	a.t.Helper()
	must(a.t, json.Unmarshal([]byte(a.body), &value))
	return value
}

// tags returns the attributes of a page's elements of one name. A textarea's text is its "value".
func (a answer) tags(name string) (found []map[string]string) {
	page, err := html.Parse(strings.NewReader(a.body))
	must(a.t, err)
	for node := range page.Descendants() {
		if node.Type == html.ElementNode && node.Data == name {
			attributes := map[string]string{}
			for _, attribute := range node.Attr {
				attributes[attribute.Key] = attribute.Val
			}
			if name == "textarea" && node.FirstChild != nil {
				attributes["value"] = node.FirstChild.Data
			}
			found = append(found, attributes)
		}
	}
	return found
}

// link returns where the first link that has an attribute leads, or nothing.
func (a answer) link(attribute, value string) string {
	for _, link := range a.tags("a") {
		if link[attribute] == value {
			return link["href"]
		}
	}
	return ""
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %#v, want %#v", what, got, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
