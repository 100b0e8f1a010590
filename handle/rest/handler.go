package rest

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

// DefaultMaxBodyBytes leaves room for the JSON form of the largest Handle message.
const DefaultMaxBodyBytes = 1 << 20

// Options configure the handler. Server, Login and Key are required.
type Options struct {
	Server *server.Server
	Login  *Login
	// Key is the site's. It proves the server to a client that opens a session.
	Key *handle.PrivateKey
	// MaxBodyBytes bounds a request's JSON.
	MaxBodyBytes int64
	Log          zerolog.Logger
}

type handler struct{ Options }

// NewHandler serves the JSON API under /api/, reverse lookup under /hrls/, and the proxy on every other path.
// Do not put it behind an http.ServeMux, which rewrites paths that are legal handles.
func NewHandler(opts Options) http.Handler {
	opts.MaxBodyBytes = cmp.Or(opts.MaxBodyBytes, DefaultMaxBodyBytes)
	return &handler{opts}
}

// call is one request to the JSON API.
type call struct {
	*handler
	w     http.ResponseWriter
	r     *http.Request
	query url.Values
	name  string // what follows the endpoint in the path
	who   handle.Ref
}

// endpoint has what each method does at one path.
type endpoint map[string]func(*call) error

func route(path string) (e endpoint, name string) {
	resource, name, _ := strings.Cut(path, "/")
	switch {
	case resource == "handles" && name == "":
		return endpoint{http.MethodGet: (*call).listHandles}, ""
	case resource == "handles":
		return endpoint{http.MethodGet: (*call).getHandle, http.MethodPut: (*call).putHandle, http.MethodPost: (*call).putHandle, http.MethodDelete: (*call).deleteHandle}, name
	case resource == "prefixes" && name == "":
		return endpoint{http.MethodGet: (*call).listPrefixes}, ""
	case resource == "prefixes":
		return endpoint{http.MethodPost: (*call).setHomed, http.MethodDelete: (*call).setHomed}, name
	case resource == "site" && name == "":
		return endpoint{http.MethodGet: (*call).getSite}, ""
	case resource == "sessions" && name == "":
		return endpoint{http.MethodPost: (*call).session}, ""
	case resource == "sessions" && strings.TrimSuffix(name, "/") == "this":
		return endpoint{http.MethodGet: (*call).session, http.MethodPut: (*call).session, http.MethodPost: (*call).session, http.MethodDelete: (*call).session}, name
	}
	return nil, ""
}

func (e endpoint) allowed() string {
	methods := []string{http.MethodOptions}
	for method := range e {
		if methods = append(methods, method); method == http.MethodGet {
			methods = append(methods, http.MethodHead)
		}
	}
	slices.Sort(methods)
	return strings.Join(methods, ", ")
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("X-Content-Type-Options", "nosniff")
	// Never with Allow-Credentials: other sites may read only what they could ask for themselves.
	header.Set("Access-Control-Allow-Origin", "*")
	path, isAPI := strings.CutPrefix(r.URL.Path, "/api/")
	e, name := h.lookupRoute(r)
	if isAPI {
		e, name = route(path)
	} else if e == nil {
		h.serveProxy(w, r)
		return
	}
	header.Set("Access-Control-Expose-Headers", "WWW-Authenticate, Location, Retry-After")
	c := &call{handler: h, w: w, r: r}
	var badQuery error
	c.query, badQuery = parseQuery(r)
	serve := e[r.Method]
	if r.Method == http.MethodHead {
		serve = e[http.MethodGet]
	}
	switch {
	case e == nil:
		c.send(http.StatusNotFound, result{Code: wire.CodeProtocolError, Message: "the API has no such path"})
	case r.Method == http.MethodOptions:
		header.Set("Allow", e.allowed())
		header.Set("Access-Control-Allow-Methods", e.allowed())
		header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, X-Requested-With")
		header.Set("Access-Control-Max-Age", "3600")
		w.WriteHeader(http.StatusNoContent)
	case serve == nil:
		header.Set("Allow", e.allowed())
		c.send(http.StatusMethodNotAllowed, result{Code: wire.CodeProtocolError, Message: "this path takes " + e.allowed()})
	case badQuery != nil:
		c.refuse(badQuery)
	default:
		c.name = name
		// Sessions take their login from the body too.
		if !strings.HasPrefix(path, "sessions") && !c.authenticate() {
			return
		}
		if err := serve(c); err != nil {
			c.refuse(err)
		}
	}
}

// authenticate reports whether the request may go on, as someone or as a stranger.
func (c *call) authenticate() bool {
	if c.callback() != "" {
		return true // any site can read a script, so it is always a stranger's
	}
	who, err := c.Login.Authenticate(c.r)
	if err != nil && !errors.Is(err, errPlainHTTP) {
		status, failure := c.Login.Challenge(c.w, c.r, err), result{Code: wire.CodeAuthFailed, Message: err.Error()}
		if status == http.StatusServiceUnavailable {
			failure = result{Code: wire.CodeCannotAuth, Message: "the login could not be checked; try again later"}
		}
		c.send(status, failure)
		return false
	}
	c.who = who
	return true
}

// parseQuery drops nothing in silence: a lost "index" would widen a DELETE.
func parseQuery(r *http.Request) (url.Values, error) {
	query, err := url.ParseQuery(strings.ReplaceAll(r.URL.RawQuery, ";", "%3B"))
	if err != nil {
		return query, badRequest("the query is malformed: %v", err)
	}
	return query, nil
}

func badRequest(format string, args ...any) error {
	return wire.Errorf(wire.CodeProtocolError, format, args...)
}

// flag reads a parameter that is true if it is present with no value.
func flag(query url.Values, name string, absent bool) (bool, error) {
	if !query.Has(name) {
		return absent, nil
	}
	on, err := strconv.ParseBool(cmp.Or(query.Get(name), "true"))
	if err != nil {
		return false, badRequest("%s must be true or false", name)
	}
	return on, nil
}

// flagBit is flag for a parameter that stands for a bit of the protocol.
func flagBit(query url.Values, name string, bit wire.Flags, absent bool) (wire.Flags, error) {
	if on, err := flag(query, name, absent); !on {
		return 0, err
	}
	return bit, nil
}

func parseIndexes(query url.Values) (indexes []uint32, err error) {
	for _, text := range query["index"] {
		index, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return nil, badRequest("index %.40q is not a number", text)
		}
		indexes = append(indexes, uint32(index))
	}
	return indexes, nil
}
