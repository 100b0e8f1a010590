package web

import (
	"strings"
	"testing"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// redacted returns a public object whose second version replaced the file of its first.
func (w *world) redacted() (id, file string, first versionJSON) {
	id = prefix + "/letters"
	w.admin.do("POST", objectsPath+"?public&id="+id, `{"attributes": {"title": "Draft"}}`).is(201)
	w.admin.do("PUT", elementLink(id, "a.txt"), "Dear <b>Ada</b>\nregards\n").is(201)
	w.admin.do("PUT", elementLink(id, "a.txt"), "Dear X\nregards\n").is(200)
	w.admin.do("PATCH", apiLink(id), `{"attributes": {"title": "Letters"}, "message": "Name it"}`).is(204)
	versions := decode[historyJSON](w.admin.get(historyPath + id).is(200)).Versions
	equal(w.t, "the number of versions", len(versions), 4)
	equal(w.t, "the latest", versions[0].Actor+" "+versions[0].Message, adminID+" Name it")
	return id, fileLink(id, "a.txt"), versions[2]
}

func TestReadersSeeOnlyPublishedVersions(t *testing.T) {
	w := newWorld(t)
	id, file, first := w.redacted()
	addresses := []string{file + "?at=2", apiLink(id) + "?at=2", apiLink(id) + "?at=2&format=zip", "/" + id + "?at=" + first.Hash, historyPath + id + "?at=2"}
	for _, address := range addresses {
		w.admin.get(address).is(200)
		w.guest.get(address).is(403).lacks("Ada", "Draft")
	}
	equal(t, "a reader's versions", len(decode[historyJSON](w.guest.get(historyPath+id).is(200)).Versions), 0)
	w.guest.get("/" + id).is(200).lacks("/console/history")
	for _, action := range []string{"publish&at=2", "revert&at=2", "purge"} {
		w.guest.do("POST", historyPath+id+"?action="+action, "").is(403)
	}

	w.admin.do("POST", historyPath+id+"?action=publish&at=2", "").is(204)
	for _, address := range addresses {
		w.stranger.get(address).is(200).lacks(adminID)
	}
	w.stranger.get("/"+id+"?at=2").is(200, "Draft", "Ada", "version 2", "/"+id+"?at="+first.Hash, file+"?at="+first.Hash).lacks("Dear X")
	w.stranger.get(apiLink(id)+"?at=2").has("ETag", `"`+first.Hash+`"`)
	w.stranger.get(consoleLink("history", id)).is(200, "Version 2").lacks("Version 3", "Name it")

	w.admin.do("POST", historyPath+id+"?action=withdraw&at=2", "").is(204)
	w.guest.get(file + "?at=2").is(403)
}

func TestHistoryPagesShowDifferencesAsText(t *testing.T) {
	w := newWorld(t)
	id, _, _ := w.redacted()
	history := consoleLink("history", id)
	w.admin.get(history+"&at=3").is(200, "<del>Dear &lt;b&gt;Ada&lt;/b&gt;</del><ins>Dear X</ins><span>regards</span>")
	w.admin.get(history+"&at=4").is(200, "<del>title: Draft</del><ins>title: Letters</ins>")

	page := decode[historyJSON](w.admin.get(historyPath + id + "?limit=3").is(200))
	rest := decode[historyJSON](w.admin.get(historyPath + id + "?cursor=" + page.Next).is(200))
	equal(t, "the last page", len(rest.Versions) == 1 && rest.Versions[0].Kind == repo.Created, true)
	changed := decode[historyJSON](w.admin.get(historyPath + id + "?at=3").is(200)).Versions[0].Changes
	equal(t, "what changed", len(changed) == 1 && changed[0].Name == "a.txt" && changed[0].Effect == repo.Replaced, true)
}

func TestRevertUndeleteAndPurge(t *testing.T) {
	w := newWorld(t)
	id, file, _ := w.redacted()
	act := func(query string) answer { return w.admin.do("POST", historyPath+id+"?action="+query, "") }
	for _, mistake := range []string{"", "revert", "revert&at=", "purge&at=2", "purge&element=", "undelete&at=2", "publish&at=2&element=a.txt"} {
		act(mistake).is(400)
	}
	w.admin.do("POST", historyPath+id+"?action=revert&at=2", "", "If-Match", `"old"`).is(412)
	act("revert&at=2&element=a.txt").is(204)
	w.stranger.get("/"+id).is(200, "Letters", "Ada")

	w.admin.do("DELETE", apiLink(id), "").is(204)
	w.admin.get("/"+id).is(410, "/console/history")
	w.stranger.get("/" + id).is(410).lacks("/console/history")
	w.guest.get(file + "?at=2").is(410)
	w.admin.get("/"+id+"?at=3").is(200, "Dear X")
	w.admin.get(consolePath+"deleted").is(200, id)
	w.admin.get(deletedPath).is(200, id)
	w.admin.get(consoleLink("history", id)).is(200, "Undelete")
	act("undelete").is(204)
	w.stranger.get(file).is(200, "Ada")

	act("purge").is(200, `"erased":true`)
	w.admin.get(file + "?at=2").lacks("Ada")
	w.admin.get(consoleLink("history", id)).is(200, "Purged", adminID).lacks("Undelete", "Name it")
}

func TestQuotaIsShownAndRefuses(t *testing.T) {
	w := newWorldWith(t, operations.Options{Quota: repo.Quota{Repository: 100_000}})
	id := w.deposit("@a.txt", "kept")
	w.admin.do("PUT", elementLink(id, "big"), strings.Repeat("x", 100_000)).is(507, "quota")
	equal(t, "the usage", decode[usageJSON](w.admin.get(usagePath).is(200)), usageJSON{4, 100_000})
	w.guest.get(usagePath).is(403)
	w.admin.get(consolePath+"status").is(200, "4 B of 98 KiB")
}
