package web

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/rest"
	"github.com/dorepo/dorepo/operations"
)

// OpSignIn is the DOP operation that gives its caller a sign-in link. It is
// invoked on the repository, and answers with one message, whose "url" works
// once within "seconds".
const OpSignIn = "dorepo/sign-in"

// SignInLink returns a link that signs who in once, in a browser on this machine or on another.
func (s *Site) SignInLink(ctx context.Context, who handle.Ref, local bool) (string, error) {
	token, err := s.tickets.Issue(ctx, who, true, s.options.LinkLife)
	if err != nil {
		return "", err
	}
	origin := s.options.RemoteURL
	if local {
		origin = s.options.LocalURL
	}
	return withParam(cmp.Or(s.options.PublicURL, origin)+signInPath, "token", token), nil
}

// proofLag outlasts the time for which a DOP connection trusts a key that has been removed.
const proofLag = 300 * time.Millisecond

func (s *Site) serveSignInLink(ctx context.Context, task *operations.Task, call *dop.Call) error {
	if task.Caller.Anonymous() {
		return dop.Errorf(dop.ErrDenied, "an anonymous caller has no identity to sign in as")
	}
	link, err := s.SignInLink(ctx, handle.Ref{Handle: task.Caller.ID}, task.Caller.Address.Addr().Unmap().IsLoopback())
	if err != nil {
		return err
	}
	// Otherwise a key that has just been replaced could get a session tied to its successor.
	time.Sleep(proofLag)
	if err := call.Recheck(ctx); err != nil {
		return err
	}
	return call.Send(dop.NewMessage("response", "url", link, "seconds", strconv.Itoa(int(s.options.LinkLife.Seconds()))))
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// cookie has no value yet. Its name differs between repositories, since a host's ports share their cookies.
func (s *Site) cookie(v *visit) *http.Cookie {
	cookie := &http.Cookie{Name: "dorepo-" + digest(s.repo.Instance())[:8], Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if v.r.TLS != nil {
		cookie.Name, cookie.Secure = "__Host-"+cookie.Name, true
	}
	return cookie
}

func (s *Site) sessionToken(v *visit) string {
	if cookie, err := v.r.Cookie(s.cookie(v).Name); err == nil && v.confidential() {
		return cookie.Value
	}
	return ""
}

// identify finds who is visiting: by their session, or else by the login of the Handle API.
func (s *Site) identify(v *visit) (err error) {
	v.caller = operations.Caller{ID: dop.AnonymousID, Address: v.address(), TLS: v.r.TLS != nil}
	if v.who, err = s.tickets.Find(v.ctx, s.sessionToken(v), false); err != nil {
		return err
	}
	if v.inSession = !v.anonymous(); !v.inSession {
		if v.who, err = s.options.Login.Authenticate(v.r); err != nil {
			return loginProblem(s.options.Login.Challenge(v.w, v.r, err), err)
		}
	}
	v.caller.ID = cmp.Or(v.who.Handle, dop.AnonymousID)
	return nil
}

func loginProblem(status int, err error) error {
	if status == http.StatusServiceUnavailable {
		return refuse(status, "the login could not be checked; the server's log says why")
	}
	return refuse(status, "%v", err)
}

type signInView struct {
	Identity, Next, OverHTTPS string
	Token                     string // of a link that the visitor must confirm
	Secure                    bool
}

func (s *Site) signInPage(v *visit) error {
	view := signInView{Next: v.query.Get("next"), Token: v.query.Get("token")}
	// Another site must not sign a visitor in as somebody else, nor a preview use the link up.
	from := v.r.Header.Get("Sec-Fetch-Site")
	if view.Token != "" && (from == "" || from == "none") && v.r.Method == http.MethodGet && v.r.Header.Get("Sec-Purpose") == "" {
		return s.showSignInFailure(v, signInView{}, s.redeem(v, view.Token))
	}
	return s.showSignIn(v, view, &problem{status: http.StatusOK})
}

func (s *Site) signIn(v *visit) error {
	form, err := v.readForm()
	if err != nil {
		return err
	}
	if form.Has("token") {
		return s.showSignInFailure(v, signInView{}, s.redeem(v, form.Get("token")))
	}
	view := signInView{Identity: strings.TrimSpace(form.Get("identity")), Next: form.Get("next")}
	return s.showSignInFailure(v, view, s.signInBySecret(v, view, form.Get("secret")))
}

func (s *Site) showSignInFailure(v *visit, view signInView, err error) error {
	if err == nil {
		return nil
	}
	return s.showSignIn(v, view, s.explain(v, err))
}

func (s *Site) showSignIn(v *visit, view signInView, outcome *problem) error {
	view.Secure = v.r.TLS != nil
	view.OverHTTPS = withParam("https://"+strings.SplitN(s.origin(v.r), "://", 2)[1]+signInPath, "next", view.Next)
	return render(s, v, page[signInView]{template: "sign-in", Title: "Sign in", Section: "sign-in", Body: view}.failed(outcome))
}

func (s *Site) redeem(v *visit, token string) error {
	if !v.confidential() {
		return refuse(http.StatusForbidden, "from another machine, a sign-in link only works over HTTPS")
	}
	var session string
	who, err := s.tickets.Find(v.ctx, token, true)
	if who.Handle != "" {
		session, err = s.tickets.Redeem(v.ctx, token, s.options.SessionLife)
	}
	if err != nil || session == "" {
		return cmp.Or[error](err, refuse(http.StatusForbidden, `this sign-in link has been used or has expired; "dorepo console" prints a new one`))
	}
	return s.openSession(v, who, session, "/")
}

func (s *Site) signInBySecret(v *visit, view signInView, secret string) error {
	if v.r.TLS == nil {
		return refuse(http.StatusForbidden, "a secret is only taken over HTTPS")
	}
	if !strings.Contains(view.Identity, "/") {
		view.Identity = s.prefix + "/" + view.Identity
	}
	who, err := handle.ParseRef(view.Identity)
	if err != nil {
		return badRequest("%v", err)
	}
	switch err := s.options.Login.CheckSecret(v.r, who, []byte(secret)); {
	case errors.Is(err, rest.ErrLogin):
		return refuse(http.StatusForbidden, "that identity and secret do not match")
	case err != nil:
		return loginProblem(s.options.Login.Challenge(v.w, v.r, err), err)
	}
	token, err := s.tickets.Issue(v.ctx, who, false, s.options.SessionLife)
	if err != nil {
		return err
	}
	return s.openSession(v, who, token, view.Next)
}

func (s *Site) endSession(v *visit) error {
	if !v.inSession {
		return nil
	}
	return s.tickets.End(v.ctx, s.sessionToken(v))
}

func (s *Site) openSession(v *visit, who handle.Ref, token, next string) error {
	if err := s.endSession(v); err != nil {
		return err
	}
	cookie := s.cookie(v)
	cookie.Value, cookie.MaxAge = token, int(s.options.SessionLife.Seconds())
	http.SetCookie(v.w, cookie)
	s.options.Log.Info().Stringer("identity", who).Str("from", v.r.RemoteAddr).Msg("signed in to the console")
	return v.redirect(localPath(next))
}

func (s *Site) signOut(v *visit) error {
	if err := s.endSession(v); err != nil {
		return err
	}
	cookie := s.cookie(v)
	cookie.MaxAge = -1
	http.SetCookie(v.w, cookie)
	return v.redirect("/")
}
