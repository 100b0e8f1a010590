package web

import (
	"net/http"
	"strings"
)

// maxLinkedHeaderBytes is the size beyond which a response's header gets no more
// links. With the rest it stays under the 4 KiB that reverse proxies take by default.
const maxLinkedHeaderBytes = 3 << 10

// signpost is a Link header. The media type may be empty.
func signpost(link, relation, media string) string {
	header := "<" + link + `>; rel="` + relation + `"`
	if media, _, _ = strings.Cut(media, ";"); media != "" {
		header += `; type="` + media + `"`
	}
	return header
}

// addLinks adds all of the Link headers if there is room for them, and otherwise none.
func addLinks(header http.Header, links ...string) (added bool) {
	if headerBytes(header)+headerBytes(http.Header{"Link": links}) > maxLinkedHeaderBytes {
		return false
	}
	header["Link"] = append(header["Link"], links...)
	return true
}

func headerBytes(header http.Header) (size int) {
	for name, values := range header {
		for _, value := range values {
			size += len(name) + len(": ") + len(value) + len("\r\n")
		}
	}
	return size
}
