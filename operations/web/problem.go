package web

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle/wire"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// problem is an error as the visitor learns of it.
type problem struct {
	status  int
	Message string   `json:"error"`
	Code    dop.Code `json:"code,omitempty"`
	// loginHelps says that a stranger was refused, who might be let in under a name.
	loginHelps bool
}

func (p *problem) Error() string { return p.Message }

func refuse(status int, format string, args ...any) error {
	return &problem{status: status, Message: fmt.Sprintf(format, args...)}
}

func badRequest(format string, args ...any) error {
	return dop.Errorf(dop.ErrBadRequest, format, args...)
}

var errSignInFirst = dop.Errorf(dop.ErrDenied, "this page is for those who have signed in")

var dopStatus = map[dop.Code]int{
	dop.ErrNetwork:         http.StatusBadRequest,
	dop.ErrBadRequest:      http.StatusBadRequest,
	dop.ErrDenied:          http.StatusForbidden,
	dop.ErrNoSuchObject:    http.StatusNotFound,
	dop.ErrNoSuchElement:   http.StatusNotFound,
	dop.ErrExists:          http.StatusConflict,
	dop.ErrNoSuchOperation: http.StatusNotImplemented,
	dop.ErrCannotLocate:    http.StatusBadGateway,
	dop.ErrServer:          http.StatusServiceUnavailable,
}

var handleStatus = map[wire.Code]int{
	wire.CodeNotFound:      http.StatusNotFound,
	wire.CodeExists:        http.StatusConflict,
	wire.CodeValueExists:   http.StatusConflict,
	wire.CodeNotAuthorized: http.StatusForbidden,
	wire.CodeAccessDenied:  http.StatusForbidden,
	wire.CodeAuthNeeded:    http.StatusForbidden,
	wire.CodeBusy:          http.StatusServiceUnavailable,
	wire.CodeMaintenance:   http.StatusServiceUnavailable,
}

// explain is the one place where errors become statuses.
func (s *Site) explain(v *visit, err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if e, ok := errors.AsType[*dop.Error](err); ok {
		p := &problem{status: cmp.Or(dopStatus[e.Code], http.StatusInternalServerError), Message: e.Message, Code: e.Code}
		switch {
		case errors.Is(err, repo.ErrChanged):
			p.status = http.StatusPreconditionFailed
		case errors.Is(err, repo.ErrFull), errors.Is(err, repo.ErrQuota), errors.Is(err, syscall.ENOSPC):
			p.status = http.StatusInsufficientStorage
		case e.Code == dop.ErrDenied:
			p.loginHelps = v.anonymous() && !errors.Is(err, operations.ErrReadOnly)
		case e.Code == dop.ErrNoSuchObject:
			if old, _ := s.repo.Lookup(v.ctx, v.id); old != nil && old.Deleted != 0 && !old.Live() {
				p.status, p.Message = http.StatusGone, fmt.Sprintf("the object %s was deleted on %s", old.ID, date(old.Deleted))
			}
		}
		return p
	}
	if e, ok := errors.AsType[*wire.Error](err); ok {
		return &problem{status: cmp.Or(handleStatus[e.Code], http.StatusBadRequest), Message: e.Error()}
	}
	if v.ctx.Err() == nil {
		s.options.Log.Error().Err(err).Str("path", v.r.URL.Path).Msg("an HTTP request failed")
	}
	return &problem{status: http.StatusInternalServerError, Message: "the server failed; its log says why"}
}

type problemView struct {
	Heading, Name, ID, Message, SignIn, History string
}

func (s *Site) fail(v *visit, err error) {
	if errors.Is(err, errNotModified) {
		v.w.WriteHeader(http.StatusNotModified)
		return
	}
	p := s.explain(v, err)
	if v.wantsJSON() {
		if p.loginHelps && v.isAPI() {
			if p.status = s.options.Login.Challenge(v.w, v.r, nil); v.r.TLS == nil {
				p.Message += "; logging in needs HTTPS"
			}
		}
		_ = writeJSON(v, p.status, p)
		return
	}
	view := problemView{Heading: cmp.Or(problemHeadings[p.status], "That did not work"), Message: sentence(p.Message)}
	if p.loginHelps {
		view.Heading, view.SignIn = "Sign in to go on", v.signInLink()
	}
	s.showProblem(v, p.status, view)
}

var problemHeadings = map[int]string{
	http.StatusForbidden: "Not allowed",
	http.StatusNotFound:  "Not found",
	http.StatusGone:      "This object was deleted",
}

func (s *Site) showProblem(v *visit, status int, view problemView) {
	if err := render(s, v, page[problemView]{template: "problem", status: status, Title: view.Heading, Body: view}); err != nil {
		http.Error(v.w, view.Message, status)
	}
}

// sentence dresses an error for a page. A leading identifier keeps its case.
func sentence(message string) string {
	if word, _, _ := strings.Cut(message, " "); word != "" && !strings.Contains(word, "/") {
		first, size := utf8.DecodeRuneInString(message)
		message = string(unicode.ToUpper(first)) + message[size:]
	}
	return strings.TrimSuffix(message, ".") + "."
}
