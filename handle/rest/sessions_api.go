package rest

import (
	"crypto"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

type sessionJSON struct {
	SessionID       string `json:"sessionId,omitempty"`
	Nonce           []byte `json:"nonce,omitempty"`
	ServerAlg       string `json:"serverAlg,omitempty"`
	ServerSignature []byte `json:"serverSignature,omitempty"`
	Authenticated   *bool  `json:"authenticated,omitempty"`
	Identity        string `json:"id,omitempty"`
	Error           string `json:"error,omitempty"`
}

// session opens a session at /api/sessions, and shows, authenticates or ends one at /api/sessions/this.
func (c *call) session() error {
	opening := c.name == ""
	c.name = ""
	c.query.Del("callback") // any site can read a script
	if c.r.TLS == nil {
		return &wire.Error{Code: wire.CodeAuthNeeded}
	}
	params, err := c.sessionParameters()
	if err != nil {
		return err
	}
	sessions, id, status := c.Login.sessions, params["sessionid"], http.StatusOK
	held, live := sessions.find(c.r.Context(), id)
	switch {
	case opening && id != "":
		return badRequest("a new session takes no sessionId")
	case opening:
		id, status = sessions.open(), http.StatusCreated
		params["sessionid"] = id
		c.w.Header().Set("Location", "/api/sessions/this")
	case !live && (id != "" || params.hasProof() || c.r.Method == http.MethodDelete):
		sendJSON(c, http.StatusForbidden, sessionJSON{Error: errNoSession.Error()})
		return nil
	case c.r.Method == http.MethodDelete:
		if held != nil { // a stranger's has nothing to end, and must take no room
			sessions.put(c.r.Context(), id, ticket{})
		}
		c.w.WriteHeader(http.StatusNoContent)
		return nil
	}

	var body sessionJSON
	if id != "" {
		body.SessionID, body.Nonce = id, sessions.nonce(id)
		if err := c.proveServer(&body, params); err != nil {
			return err
		}
	}
	switch proof, err := c.Login.identify(c.r, params); {
	case err != nil:
		if status, body.Error = c.Login.Challenge(c.w, c.r, err), err.Error(); status == http.StatusServiceUnavailable {
			body.Error = "the login could not be checked; try again later"
		}
	case proof != nil:
		if body.Authenticated, body.Identity = new(true), proof.Who.String(); id != "" && c.meansToAuthenticate() {
			sessions.put(c.r.Context(), id, *proof)
		}
	case id == "":
		body.Authenticated = new(false)
	}
	sendJSON(c, status, body)
	return nil
}

// meansToAuthenticate is false for what a mere link can make a browser send, with
// the login that it remembers and a session of the link's author.
func (c *call) meansToAuthenticate() bool {
	header, _ := authorizationOf(c.r)
	return header["sessionid"] != "" || c.r.Method != http.MethodGet && c.r.Method != http.MethodHead
}

// proveServer signs for a client that sends a cnonce alone. The bytes start with
// our own random nonce, so the signature cannot pass for any other of the site key's.
func (c *call) proveServer(body *sessionJSON, params authorization) error {
	if params["cnonce"] == "" || params.hasProof() {
		return nil
	}
	cnonce, err := params.binary("cnonce")
	if err != nil {
		return badRequest("%v", err)
	}
	body.ServerAlg = "SHA-256"
	body.ServerSignature, err = c.Key.Sign(crypto.SHA256, slices.Concat(body.Nonce, cnonce))
	return err
}

// sessionParameters merges the Authorization header, the query and a JSON or form body, in that rank.
func (c *call) sessionParameters() (authorization, error) {
	params, err := authorizationOf(c.r)
	if err != nil {
		return nil, badRequest("%v", err)
	}
	if params == nil {
		params = authorization{}
	}
	form, err := c.readForm()
	if err != nil {
		return nil, err
	}
	for _, values := range []url.Values{c.query, form} {
		for name := range values {
			name, value := handle.Fold(name), values.Get(name)
			if name == "id" {
				value = url.PathEscape(value) // as it is in the header
			}
			if params[name] == "" {
				params[name] = value
			}
		}
	}
	return params, nil
}

func (c *call) readForm() (url.Values, error) {
	body, err := c.readBody()
	if err != nil || len(body) == 0 {
		return nil, err
	}
	form := url.Values{}
	switch c.mediaType() {
	case "application/x-www-form-urlencoded":
		form, err = url.ParseQuery(string(body))
	case "application/json":
		var fields map[string]json.RawMessage
		err = json.Unmarshal(body, &fields)
		for name, raw := range fields {
			var text string
			if json.Unmarshal(raw, &text) != nil {
				text = strings.TrimSpace(string(raw)) // a number, or true
			}
			form.Set(name, text)
		}
	default:
		err = errors.New("its Content-Type is neither JSON nor a form")
	}
	if err != nil {
		return nil, badRequest("the body is not valid: %.300v", err)
	}
	return form, nil
}
