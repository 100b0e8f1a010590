package web

import (
	"archive/zip"
	"strings"
	"testing"
)

func TestZipInACodePage(t *testing.T) {
	var data strings.Builder
	archive := zip.NewWriter(&data)
	_, err := archive.Create("\x97\x5c\x92\xe8\x95\x5c.txt")
	must(t, err)
	must(t, archive.Close())
	w := newWorld(t)

	w.admin.do("POST", objectsPath, data.String(), "Content-Type", "application/zip").is(400, "parameter charset")
	w.admin.do("POST", objectsPath+"?charset=shift_jis&id="+prefix+"/api", data.String(), "Content-Type", "application/zip").is(201)
	w.admin.get(elementLink(prefix+"/api", "予定表.txt")).is(200)

	const form, id = "/console/deposit", prefix + "/console"
	w.admin.upload(form, "id", id, "unzip", "true", "charset", "", "@a.zip", data.String()).is(400, "parameter charset")
	w.admin.upload(form, "id", id, "unzip", "true", "charset", "shift_jis", "@a.zip", data.String(), "@b", "").is(400, "one file alone")
	w.admin.upload(form, "id", id, "unzip", "true").is(400, "one file alone")
	w.admin.upload(form, "id", id, "unzip", "true", "charset", "shift_jis", "@a.zip", data.String()).is(303)
	w.admin.get(apiLink(id)).is(200, "予定表.txt").lacks("a.zip", "shift_jis", "unzip")

	offered := w.admin.get(form).tags("option")
	for _, option := range offered {
		w.admin.upload(form, "unzip", "true", "charset", option["value"], "@a.zip", "no zip").is(400, "not a complete zip")
	}
	equal(t, "whether the form offers charsets", len(offered) > 1, true)
}

func TestAnExportIsNotPublicAgainstTheDepositorsWord(t *testing.T) {
	w := newWorld(t)
	export := w.admin.get(apiLink(w.deposit("public", "true", "@a", "text")) + "?format=zip").is(200).body
	for name, query := range map[string]string{"kept": "", "closed": "&public=false"} {
		w.admin.do("POST", objectsPath+"?id="+prefix+"/"+name+query, export, "Content-Type", "application/zip").is(201)
	}
	w.admin.upload("/console/deposit", "id", prefix+"/unticked", "unzip", "true", "@a.zip", export).is(303)
	w.admin.upload("/console/deposit", "id", prefix+"/plain", "@a", "text").is(303)
	for name, status := range map[string]int{"kept": 200, "closed": 401, "unticked": 401, "plain": 401} {
		w.stranger.get(elementLink(prefix+"/"+name, "a")).is(status)
	}
	w.admin.get(elementLink(prefix+"/plain", "internal.rights")).is(404)
}

func TestAnExportDoesNotReplaceAnObjectsRules(t *testing.T) {
	w := newWorld(t)
	export := w.admin.get(apiLink(w.deposit("public", "true", "@a", "open")) + "?format=zip").is(200).body
	private := apiLink(w.deposit("@secret", "closed"))
	w.admin.do("PATCH", private, export, "Content-Type", "application/zip").is(400, "internal.rights")
	w.guest.get(private).is(403)
}

func TestFileIsFoundInEitherSpelling(t *testing.T) {
	w := newWorld(t)
	const fromMac, typed = "Mu\u0308ller.txt", "M\u00fcller.txt"
	id := w.deposit("@"+fromMac, "first")
	w.admin.get(elementLink(id, typed)).is(200, "first")
	w.admin.upload(consoleLink("files", id), "@"+typed, "second").is(409)
	w.admin.upload(consoleLink("files", id), "replace", "true", "@"+typed, "second").is(303)
	w.admin.do("PUT", elementLink(id, typed), "third", "If-None-Match", "*").is(412)
	w.admin.do("PUT", elementLink(id, typed), "third").is(200)
	w.admin.get(elementLink(id, fromMac)).is(200, "third")
	w.admin.get(apiLink(id)).is(200, fromMac).lacks(typed)
	w.admin.do("DELETE", elementLink(id, typed), "").is(204)
	w.admin.get(apiLink(id)).is(200).lacks(fromMac)
}
