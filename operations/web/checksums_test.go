package web

import (
	"archive/zip"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

// The checksums of checked, as coreutils, OpenSSL and the catalogues of CRCs give them.
const (
	checked       = "123456789"
	checkedMD5    = "JfnnlDI7RTiF9RgfG2JNCw=="
	checkedSHA1   = "f7c3bc1d808e04732adf679965ccc34ca7ae3441"
	checkedSHA256 = "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="
	checkedSHA512 = "2eZ2LdHI6vbWGzxhkvxAjU1tXxF20MKRabwk5xw/J0rSf81YEbMT1oH35V7ALXPUmclUVba1u1A6z1dPuo/+hQ=="
)

func contentMD5(data string) string {
	sum := md5.Sum([]byte(data))
	return base64.StdEncoding.EncodeToString(sum[:])
}

func TestEveryDeclaredChecksumIsChecked(t *testing.T) {
	w := newWorld(t)
	link := elementLink(w.deposit("@a", "good"), "a")
	for _, header := range [][2]string{
		{"Content-MD5", checkedMD5}, {"Content-MD5", "25F9E794323B453885F5181F1B624D0B"},
		{"Content-Digest", "sha-512=:" + checkedSHA512 + ":"}, {"Content-Digest", "md5=:" + checkedMD5 + ":, sha-256=:" + checkedSHA256 + ":;x=y"},
		{"Repr-Digest", "sha-256=:" + checkedSHA256 + ":"}, {"Digest", "SHA=" + checkedSHA1}, {"Digest", "SHA-256=" + checkedSHA256},
		{"Digest", "ADLER32=091e01de"}, {"X-Checksum-Sha1", checkedSHA1}, {"X-Amz-Checksum-Crc32", "y/Q5Jg=="}, {"X-Goog-Hash", "crc32c=4waSgw=="},
		{"X-Amz-Content-Sha256", digest(checked)}, {"Upload-Checksum", "md5 " + checkedMD5}, {"OC-Checksum", "SHA1:" + checkedSHA1},
	} {
		w.admin.do("PUT", link, checked, header[:]...).is(200)
		for _, other := range []string{checked + "!", ""} {
			w.admin.do("PUT", link, other, header[:]...).is(400, "does not match", http.CanonicalHeaderKey(header[0]))
			w.admin.do("PUT", link+"&append", other, header[:]...).is(400, "does not match")
		}
	}
	w.admin.do("PUT", link, checked, "Content-MD5", contentMD5("x"), "Digest", "sha="+checkedSHA1).is(400, "Content-Md5")
	w.admin.do("PUT", link, "x", "Content-Digest", "sha-256=:"+checkedSHA256+":, blake3=:AAAA:").is(400, "blake3", "cannot be checked")
	w.admin.do("PUT", link, "x", "X-Amz-Checksum-Crc64nvme", "AAAAAAAAAAA=").is(400, "Crc64nvme", "cannot be checked")
	w.admin.do("PUT", link, "x", "Content-MD5", "short").is(400, "Content-Md5", "base64")
	w.admin.do("PUT", link, "x", "Digest", checkedSHA1).is(400, "ALGORITHM=VALUE")
	equal(t, "the element", w.admin.get(link).body, checked)
	w.admin.do("PUT", link, "x", "Want-Digest", "sha-256", "X-SSL-Client-SHA1", checkedSHA1, "X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD").is(200)
}

func TestChecksumsOfEveryKindOfBody(t *testing.T) {
	w := newWorld(t)
	id := w.deposit("title", "Tides")
	var archive strings.Builder
	entries := zip.NewWriter(&archive)
	_, err := entries.Create("zipped")
	must(t, err)
	must(t, entries.Close())
	part := func(disposition, header, data string) string {
		return fmt.Sprintf("--%s\r\nContent-Disposition: form-data; %s\r\n%s\r\n\r\n%s\r\n--%[1]s--\r\n", boundary, disposition, header, data)
	}
	for _, request := range []struct{ method, path, media, body string }{
		{"POST", objectsPath, "application/json", `{}`}, {"PATCH", apiLink(id), "application/json", `{"public": true}`},
		{"POST", objectsPath, "application/zip", archive.String()}, {"PATCH", apiLink(id), "application/zip", archive.String()},
		{"POST", objectsPath, formType, multipartBody("title", "T")}, {"PATCH", apiLink(id), formType, multipartBody("@a", "1") + strings.Repeat(" ", 50_000)},
		{"POST", consoleLink("files", id), formType, multipartBody("@b", "1")},
		{"POST", consoleLink("access", id), "application/x-www-form-urlencoded", "public=false"},
	} {
		before, err := w.site.repo.Head(t.Context())
		must(t, err)
		send := func(sum string) answer {
			return w.admin.do(request.method, request.path, request.body, "Content-Type", request.media, "Content-MD5", sum)
		}
		send(checkedMD5).is(400, "does not match")
		after, err := w.site.repo.Head(t.Context())
		must(t, err)
		equal(t, "the repository", after, before)
		if right := send(contentMD5(request.body)); right.status >= 400 {
			right.is(200)
		}
	}
	patch := func(body string) answer { return w.admin.do("PATCH", apiLink(id), body, "Content-Type", formType) }
	for _, disposition := range []string{"name=file; filename=part.txt", "name=part.txt"} {
		patch(part(disposition, "Content-MD5: "+checkedMD5, "other")).is(400, "part.txt", "does not match")
		patch(part(disposition, "Digest: unixsum=1", checked)).is(400, "unixsum")
		patch(part(disposition, "Content-Encoding: gzip", checked)).is(415)
		patch(part(disposition, "Content-Transfer-Encoding: base64\r\nContent-MD5: "+checkedMD5, "MTIzNDU2\r\nNzg5")).is(204)
	}
	w.admin.get(apiLink(id)).is(200, `"part.txt":"`+checked+`"`, digest(checked))
}

// trailing gives a request its trailer once the body has been read.
type trailing func()

func (set trailing) Read([]byte) (int, error) { set(); return 0, io.EOF }

func TestChecksumsInTrailers(t *testing.T) {
	w := newWorld(t)
	link := elementLink(w.deposit("@a", "good"), "a")
	put := func(data, announced, sent string) answer {
		trailer := http.Header{announced: nil}
		body := io.MultiReader(strings.NewReader(data), trailing(func() { trailer.Set(sent, "sha-512=:"+checkedSHA512+":") }))
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, w.secure.URL+link, body)
		must(t, err)
		request.Trailer = trailer
		return w.admin.send(request)
	}
	put("other", "Content-Digest", "Content-Digest").is(400, "does not match")
	put(checked, "Content-Digest", "X-Note").is(400, "did not arrive")
	put(checked, "X-Note", "Content-Digest").is(400, "announces")
	w.admin.get(link).is(200, "good")
	put(checked, "Content-Digest", "Content-Digest").is(200)
}
