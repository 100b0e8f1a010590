package web

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	strictjson "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/internal/budget"
)

// maxFormBytes bounds a JSON body or a form. It has room for all the attributes that an object may have.
const maxFormBytes = 4 << 20

// visit is one request, and who made it.
type visit struct {
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	method string // GET for HEAD
	query  url.Values
	id     string // the object or handle that it names
	file   string // the element that its path names

	who       handle.Ref // zero for a stranger
	caller    operations.Caller
	inSession bool
	meter     *budget.Meter
}

func (v *visit) anonymous() bool { return v.who.Handle == "" }

func (v *visit) isAPI() bool { return strings.HasPrefix(v.r.URL.Path, "/api/") }

// wantsJSON is true in the API and for the console's script. A browser that follows a link gets a page.
func (v *visit) wantsJSON() bool {
	accept := v.r.Header.Get("Accept")
	return !strings.Contains(accept, "text/html") && (v.isAPI() || strings.Contains(accept, "application/json"))
}

func (v *visit) address() netip.AddrPort {
	address, _ := netip.ParseAddrPort(v.r.RemoteAddr) // the zero address is not loopback
	return address
}

// confidential reports whether nobody on the network can read the request.
func (v *visit) confidential() bool { return v.r.TLS != nil || v.address().Addr().Unmap().IsLoopback() }

// number reads a parameter that must lie between least and most.
func (v *visit) number(name string, fallback, least, most int64) (int64, error) {
	text := v.query.Get(name)
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < least || n > most {
		return 0, badRequest("the parameter %s must be a number from %d to %d", name, least, most)
	}
	return n, nil
}

// flag reads a parameter that is true when it stands alone.
func (v *visit) flag(name string) (bool, error) {
	if v.query.Get(name) == "" {
		return v.query.Has(name), nil
	}
	return parseFlag(name, v.query.Get(name))
}

func parseFlag(name, text string) (bool, error) {
	set, err := strconv.ParseBool(text)
	if err != nil {
		return false, badRequest("%s must be true or false", name)
	}
	return set, nil
}

func (v *visit) bodyType() string {
	media, _, _ := mime.ParseMediaType(v.r.Header.Get("Content-Type")) // empty if absent or unreadable
	return media
}

// body is the request's body. If it fails, that is the sender's doing.
func (v *visit) body() io.Reader { return senderReader{v.r.Body} }

type senderReader struct{ from io.Reader }

func (r senderReader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	if err != nil && err != io.EOF { // only a bare EOF ends a reader
		err = cutOff(err)
	}
	return n, err
}

func cutOff(err error) error {
	if dop.CodeOf(err) != 0 {
		return err
	}
	return dop.Errorf(dop.ErrNetwork, "the upload was cut off or is malformed: %w", err)
}

func (v *visit) readForm() (url.Values, error) {
	v.r.Body = v.keptBody()
	if err := v.r.ParseForm(); err != nil {
		return nil, unreadable("form", err)
	}
	return v.r.PostForm, nil
}

// newBodyBudget is for the fields of forms and for JSON bodies, which wait in memory until their requests end.
func newBodyBudget() *budget.Budget {
	return &budget.Budget{Shared: 4 * maxFormBytes, PerCaller: maxFormBytes + maxFormFields*fieldOverhead}
}

// keptBody is a body that will be held in memory.
func (v *visit) keptBody() io.ReadCloser {
	return io.NopCloser(v.meter.Reader(http.MaxBytesReader(v.w, v.r.Body, maxFormBytes)))
}

func readJSON[T any](v *visit, into *T) error { return decodeJSON(v.keptBody(), into) }

func decodeJSON[T any](from io.Reader, into *T) error {
	// Some editors start a file with a byte-order mark, or save it as UTF-16.
	text, err := io.ReadAll(transform.NewReader(from, unicode.BOMOverride(transform.Nop)))
	if err == nil && len(bytes.TrimSpace(text)) == 0 {
		return badRequest("the body is empty; it must be a JSON object, if only {}")
	} else if err == nil {
		// Of a key that comes twice, encoding/json would keep the last, and it would garble what is not UTF-8.
		err = strictjson.Unmarshal(text, into, strictjson.RejectUnknownMembers(true), strictjson.MatchCaseInsensitiveNames(true))
	}
	if err != nil {
		return unreadable("JSON", err)
	}
	return nil
}

func unreadable(what string, err error) error {
	if dop.CodeOf(err) != 0 {
		return err
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return refuse(http.StatusRequestEntityTooLarge, "the %s is larger than the limit of %d bytes", what, maxFormBytes)
	}
	if wrong, ok := errors.AsType[*strictjson.SemanticError](err); ok && errors.Is(err, strictjson.ErrUnknownName) {
		return badRequest("the JSON has the unknown key %.200q", wrong.JSONPointer.LastToken())
	} else if ok {
		return badRequest("the JSON has a value of the wrong type at %.200q; the values of attributes are strings", wrong.JSONPointer)
	}
	if wrong, ok := errors.AsType[*jsontext.SyntacticError](err); ok && errors.Is(err, jsontext.ErrDuplicateName) {
		return badRequest("the JSON has the key %.200q twice; an attribute has one value, so join them, or use two keys", wrong.JSONPointer.LastToken())
	} else if ok {
		return badRequest("the JSON cannot be read at byte %d: %v", wrong.ByteOffset, wrong.Err)
	}
	return badRequest("the %s cannot be read: %v", what, err)
}

func writeJSON[T any](v *visit, status int, value T) error {
	v.w.Header().Set("Content-Type", "application/json")
	v.w.WriteHeader(status)
	encoder := json.NewEncoder(v.w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // fails only if the visitor has gone
	return nil
}

// redirect sends the visitor on to a path, which http.Redirect would clean.
func (v *visit) redirect(path string) error {
	if v.wantsJSON() {
		return writeJSON(v, http.StatusOK, map[string]string{"next": path})
	}
	v.w.Header().Set("Location", path)
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}
