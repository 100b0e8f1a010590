package web

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"io"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const elementCaching = "private, no-cache"

// download holds back a response's head until its first byte, so that a read
// which fails at once is an error like any other.
type download struct {
	to      http.ResponseWriter
	header  http.Header
	status  int
	started bool
	// check, if set, may still refuse the response at its first byte.
	check func() error
}

func newDownload(v *visit, name, media string) *download {
	return &download{to: v.w, header: http.Header{
		"Content-Type":        {media},
		"Content-Disposition": {attachment(name)},
		// Should a browser show it after all, it gets an origin of its own and no scripts.
		"Content-Security-Policy": {"sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"},
	}}
}

func (d *download) Header() http.Header { return d.header }

func (d *download) WriteHeader(status int) { d.status = status }

func (d *download) Write(p []byte) (int, error) {
	if !d.started && d.check != nil {
		if err := d.check(); err != nil {
			return 0, err
		}
	}
	d.start()
	n, err := d.to.Write(p)
	if err != nil {
		err = dop.Errorf(dop.ErrNetwork, "the download was cut off: %w", err)
	}
	return n, err
}

// ReadFrom copies in larger pieces than io.Copy would.
func (d *download) ReadFrom(r io.Reader) (int64, error) {
	size := int64(256 << 10)
	if limited, ok := r.(*io.LimitedReader); ok {
		size = max(min(size, limited.N), 1)
	}
	return io.CopyBuffer(struct{ io.Writer }{d}, r, make([]byte, size))
}

func (d *download) start() {
	if d.started {
		return
	}
	d.started = true
	for name, values := range d.header {
		d.to.Header()[name] = values
	}
	d.to.WriteHeader(cmp.Or(d.status, http.StatusOK))
}

// finish breaks the connection if the response failed midway, so that a part never passes for the whole.
func (d *download) finish(err error) error {
	if err == nil {
		d.start()
	} else if d.started {
		panic(http.ErrAbortHandler)
	}
	return err
}

func (s *Site) sendElement(v *visit, name string) error {
	out := newDownload(v, path.Base(name), unknownType)
	var unmet error
	err := s.history(v).Read(v.ctx, v.query.Get("at"), name, func(element *repo.Element, body io.ReadSeeker) error {
		state := elementValidators(element)
		if unmet = v.checkRead(state); unmet != nil {
			v.w.Header().Set("Cache-Control", elementCaching)
			return nil
		}
		sum, _ := hex.DecodeString(element.SHA256) // the repository wrote it
		out.header.Set("Content-Type", servedType(element))
		state.addTo(out.header)
		out.header.Set("Repr-Digest", "sha-256=:"+base64.StdEncoding.EncodeToString(sum)+":")
		out.header.Set("Cache-Control", elementCaching)
		addLinks(out.header, signpost(s.origin(v.r)+s.pageLink(v, v.id), "collection", "text/html"))
		http.ServeContent(out, rangeRequest(v.r, state), "", time.Time{}, body)
		return nil
	})
	return out.finish(cmp.Or(err, unmet))
}

// rangeRequest asks http.ServeContent for no more than the range, if that is to be honoured.
func rangeRequest(r *http.Request, state *validators) *http.Request {
	wanted, since := r.Header.Get("Range"), r.Header.Get("If-Range")
	r = &http.Request{Method: r.Method, Header: http.Header{}}
	// For several ranges, ServeContent goes on reading after it has returned; the whole is a valid answer too.
	// A date in If-Range never matches, since the bytes may have been replaced within its second.
	if !strings.Contains(wanted, ",") && (since == "" || since == state.tag) {
		r.Header.Set("Range", wanted)
	}
	return r
}

func (s *Site) sendZip(v *visit) error {
	at := v.query.Get("at")
	if err := s.require(v, dop.Request{Object: v.id, Operation: dop.OpSerializeObject, Params: dop.NewPairs("encoding", "basiczip", "at", at)}); err != nil {
		return err
	}
	current := func() (*validators, error) {
		if at != "" {
			return s.versionValidators(v, at)
		}
		object, err := s.repo.Lookup(v.ctx, v.id) // if it has just been deleted, WriteZip says so
		if err != nil {
			return nil, err
		}
		state := s.objectValidators(object)
		return state, v.checkRead(state)
	}
	state, err := current()
	if err != nil {
		return err
	}
	out := newDownload(v, v.id+".zip", "application/zip")
	if state.addTo(out.header); v.r.Method == http.MethodHead {
		return out.finish(nil)
	}
	// By its first byte the zip has settled on a state of the object, which may be a later one.
	var unmet error
	out.check = func() error {
		if _, unmet = current(); unmet != nil {
			return badRequest("the object changed as the zip began")
		}
		return nil
	}
	err = s.history(v).WriteZip(v.ctx, at, out)
	return out.finish(cmp.Or(unmet, err))
}
