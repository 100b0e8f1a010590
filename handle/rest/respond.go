package rest

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"regexp"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// result is the body of most responses.
type result struct {
	Code    wire.Code      `json:"responseCode"`
	Message string         `json:"message,omitempty"`
	Handle  string         `json:"handle,omitempty"`
	Service string         `json:"referralHandle,omitempty"`
	Values  []handle.Value `json:"values,omitzero"`
	Site    *handle.Site   `json:"site,omitempty"`
}

func statusOf(code wire.Code) int {
	switch code {
	case wire.CodeNotFound:
		return http.StatusNotFound
	case wire.CodeExists, wire.CodeValueExists:
		return http.StatusConflict
	case wire.CodeProtocolError, wire.CodeNotResponsible, wire.CodeValueNotFound, wire.CodeInvalidHandle, wire.CodeInvalidValue:
		return http.StatusBadRequest
	case wire.CodeReferral, wire.CodePrefixReferral:
		return http.StatusMultipleChoices
	case wire.CodeNotAuthorized, wire.CodeAccessDenied, wire.CodeAuthFailed, wire.CodeInvalidCredential:
		return http.StatusForbidden
	case wire.CodeUnsupported:
		return http.StatusNotImplemented
	case wire.CodeBusy, wire.CodeMaintenance, wire.CodeCannotAuth:
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// disclose returns what a client may be told of err. A failure of storage is only logged.
func (h *handler) disclose(r *http.Request, err error) *wire.Error {
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return refusal
	}
	if r.Context().Err() == nil {
		h.Log.Error().Err(err).Str("method", r.Method).Str("path", r.URL.Path).Msg("handle request failed")
	}
	return &wire.Error{Code: wire.CodeError, Message: "the server failed; its log has the cause"}
}

func (c *call) refuse(err error) {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		refusal := c.disclose(c.r, badRequest("the body is over the limit of %d bytes", tooLarge.Limit))
		c.send(http.StatusRequestEntityTooLarge, result{Code: refusal.Code, Message: refusal.Message})
		return
	}
	refusal := c.disclose(c.r, err)
	status := statusOf(refusal.Code)
	body := result{Code: refusal.Code, Message: refusal.Message, Handle: c.name, Service: refusal.Service, Values: refusal.Values}
	switch refusal.Code {
	case wire.CodeProtocolError:
		body.Handle = ""
	case wire.CodeAuthNeeded:
		if status = c.Login.Challenge(c.w, c.r, nil); c.r.TLS == nil {
			body.Message = errPlainHTTP.Error()
		}
	}
	c.send(status, body)
}

var callbackName = regexp.MustCompile(`^[A-Za-z_$][\w$.]{0,127}$`)

// callback returns the function to wrap a response in (JSONP), if one is asked for.
func (c *call) callback() string {
	if name := c.query.Get("callback"); c.r.Method == http.MethodGet && callbackName.MatchString(name) {
		return name
	}
	return ""
}

// begin sends the header, and returns what must end the body.
func (c *call) begin(status int) (end string) {
	header := c.w.Header()
	header.Set("Cache-Control", "no-store")
	name := c.callback()
	if name == "" {
		header.Set("Content-Type", "application/json;charset=UTF-8")
		c.w.WriteHeader(status)
		return "\n"
	}
	header.Set("Content-Type", "application/javascript;charset=UTF-8")
	c.w.WriteHeader(status)
	c.write("/**/" + name + "(")
	return ");\n"
}

// write ignores failure: the client has gone, and the request's context says so.
func (c *call) write(text string) { _, _ = io.WriteString(c.w, text) }

func (c *call) send(status int, body result) { sendJSON(c, status, body) }

func sendJSON[T any](c *call, status int, body T) {
	text, err := json.Marshal(body)
	if err != nil {
		c.refuse(err)
		return
	}
	if pretty, _ := flag(c.query, "pretty", false); pretty {
		var indented bytes.Buffer
		if json.Indent(&indented, text, "", "  ") == nil {
			text = indented.Bytes()
		}
	}
	end := c.begin(status)
	c.write(string(text) + end)
}
