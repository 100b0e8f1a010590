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

func entityTag(sha256 string) string { return `"` + sha256 + `"` }

// download holds back a response's head until its first byte, so that a read
// which fails at once is an error like any other.
type download struct {
	to      http.ResponseWriter
	header  http.Header
	status  int
	started bool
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
	// For several ranges, ServeContent goes on reading after it has returned. The whole is a valid answer too.
	if strings.Contains(v.r.Header.Get("Range"), ",") {
		v.r.Header.Del("Range")
	}
	out := newDownload(v, path.Base(name), unknownType)
	return out.finish(s.service.Read(v.ctx, v.caller, v.id, name, func(element *repo.Element, body io.ReadSeeker) error {
		sum, _ := hex.DecodeString(element.SHA256) // the repository wrote it
		out.header.Set("Content-Type", servedType(element))
		out.header.Set("ETag", entityTag(element.SHA256))
		out.header.Set("Repr-Digest", "sha-256=:"+base64.StdEncoding.EncodeToString(sum)+":")
		out.header.Set("Cache-Control", "private, no-cache")
		addLinks(out.header, signpost(s.origin(v.r)+s.pageLink(v, v.id), "collection", "text/html"))
		http.ServeContent(out, v.r, "", time.UnixMilli(element.Modified), body)
		return nil
	}))
}

func (s *Site) sendZip(v *visit) error {
	out := newDownload(v, v.id+".zip", "application/zip")
	if v.r.Method == http.MethodHead {
		return out.finish(s.service.Authorize(v.ctx, v.caller, dop.Request{Object: v.id, Operation: dop.OpSerializeObject}))
	}
	return out.finish(s.service.WriteZip(v.ctx, v.caller, v.id, out))
}
