package web

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
)

func (w *world) signInLink(id string) string {
	link, err := w.site.SignInLink(w.t.Context(), handle.Ref{Handle: id}, true)
	must(w.t, err)
	return link
}

func (w *world) signedIn(id string) *visitor {
	browser := w.visitor(w.plain, "")
	browser.get(w.signInLink(id)).is(303)
	return browser
}

func TestALinkSignsInOnce(t *testing.T) {
	w := newWorld(t)
	link, browser := w.signInLink(adminID), w.visitor(w.plain, "")
	_, token, _ := strings.Cut(link, "token=")
	browser.do("HEAD", link, "").is(200)
	browser.get(link, "Sec-Fetch-Site", "cross-site").is(200, "another site")
	browser.get("/console/status", "Cookie", w.site.cookie(&visit{r: &http.Request{}}).Name+"="+token).is(403)

	fromAfar := httptest.NewRecorder()
	w.site.Handler(nil).ServeHTTP(fromAfar, httptest.NewRequest(http.MethodGet, link, nil))
	equal(t, "the answer to plain HTTP from another machine", fromAfar.Code, 403)

	cookie := browser.get(link).is(303).has("Set-Cookie", "HttpOnly; SameSite=Lax").header.Get("Set-Cookie")
	cookie, _, _ = strings.Cut(cookie, ";")
	browser.get("/console/status").is(200)
	browser.get("/console/handles").is(200, guestID)
	w.visitor(w.plain, "").get(link).is(403, "has been used")

	stored, err := w.site.repo.States(t.Context(), "local/web/tickets/")
	must(t, err)
	if _, session, _ := strings.Cut(cookie, "="); len(stored) != 1 || strings.Contains(fmt.Sprintf("%s", stored), session[3:]) {
		t.Fatalf("the state should hold the session's hash only: %s", stored)
	}
	browser.submit("/console/sign-out", nil).is(303)
	w.visitor(w.plain, "").get("/console/status", "Cookie", cookie).is(403)
}

func TestSignInByForm(t *testing.T) {
	w := newWorld(t)
	form := url.Values{"identity": {adminID}, "secret": {secret}, "next": {"/console/status"}}
	w.visitor(w.plain, "").get(signInPath).is(200, "Continue over HTTPS").lacks(`type="password"`)
	w.visitor(w.plain, "").submit(signInPath, form).is(403, "HTTPS")
	w.stranger.submit(signInPath, url.Values{"identity": {adminID}, "secret": {"wrong"}}).is(403, "do not match", adminID).lacks("wrong")
	w.stranger.submit(signInPath, form).is(303).has("Location", "/console/status").has("Set-Cookie", "__Host-").has("Set-Cookie", "Secure")
	w.stranger.get("/console/status").is(200)
	w.stranger.get(objectsPath).is(200)
	form.Set("next", "//example.org")
	form.Set("identity", " guest ")
	equal(t, "the next page", w.stranger.submit(signInPath, form).is(303).header.Get("Location"), "/")
}

func TestASessionEndsWithItsKey(t *testing.T) {
	w := newWorld(t)
	setValues := func(values ...handle.Value) {
		record, err := w.site.repo.Handles().Get(t.Context(), guestID)
		must(t, err)
		must(t, w.site.repo.Handles().Put(t.Context(), guestID, values, record.Seq))
	}
	key := func(index uint32, data string) handle.Value {
		return handle.NewValue(index, handle.TypeSecretKey, []byte(data))
	}
	browser, unused := w.signedIn(guestID), w.signInLink(guestID)
	setValues(key(keyIndex, secret), key(301, "second"))
	browser.get("/console/handles").is(200)
	eitherKey := w.signedIn(guestID)
	setValues(key(keyIndex, "replaced"), key(301, "second"))
	browser.get("/console/handles").is(403)
	eitherKey.get("/console/handles").is(403)
	browser.get(unused).is(403)

	browser = w.signedIn(guestID)
	record, err := w.site.repo.Handles().Get(t.Context(), guestID)
	must(t, err)
	must(t, w.site.repo.Handles().Delete(t.Context(), guestID, record.Seq))
	browser.get("/console/handles").is(403)
}

func TestTicketsExpireAndAreBounded(t *testing.T) {
	w := newWorld(t, func(o *Options) { o.LinkLife = time.Nanosecond })
	w.stranger.get(w.signInLink(adminID)).is(403, "expired")

	w = newWorld(t)
	browser, oldestLink := w.signedIn(adminID), w.signInLink(adminID)
	for range 16 {
		w.signInLink(adminID)
	}
	browser.get("/console/status").is(200)
	w.stranger.get(oldestLink).is(403, "expired")
}

func TestOtherSitesCannotWrite(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("@a", "1")
	for _, browser := range []*visitor{w.admin, w.signedIn(adminID)} {
		for _, route := range w.site.routes {
			if route.method == http.MethodGet {
				continue
			}
			link := withParam(strings.TrimSuffix(route.path, "{id}"), "id", id)
			browser.do(route.method, link, "", "Sec-Fetch-Site", "same-site").is(403, "another site")
			browser.do(route.method, link, "", "Origin", "https://example.org").is(403, "another site")
		}
		browser.get(elementLink(id, "a")).is(200)
	}
}
