package web

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"io"
	"iter"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// maxFormFields bounds the fields that precede a form's files.
const maxFormFields = 10_000

// fieldOverhead is about the memory that a field takes besides its text.
const fieldOverhead = 128

// fileForm is a multipart form. Its fields come first, so that its files can be stored as they arrive.
type fileForm struct {
	fields map[string]string
	parts  *multipart.Reader
	ahead  *operations.File // the first file, if there is one
	// changeIsJSON says that the changeField came with that media type.
	changeIsJSON bool
}

func (v *visit) readFileForm() (*fileForm, error) {
	media, params, _ := mime.ParseMediaType(v.r.Header.Get("Content-Type")) // empty if unreadable
	if media != "multipart/form-data" || params["boundary"] == "" {
		return nil, badRequest("the Content-Type must be multipart/form-data, with a boundary")
	}
	return readFileForm(v.body(), params["boundary"], &v.meter)
}

func readFileForm(body io.Reader, boundary string, meter *bodyMeter) (*fileForm, error) {
	// Package multipart takes an end among a part's headers for the end of the form, so it is never shown one.
	endless := io.MultiReader(body, strings.NewReader("\r\n"), unfinished{})
	form := &fileForm{fields: map[string]string{}, parts: multipart.NewReader(endless, boundary)}
	for room := int64(maxFormBytes); ; {
		part, file, err := form.next()
		if part == nil || file != nil {
			form.ahead = file
			return form, err
		}
		name := part.FormName()
		value, err := io.ReadAll(io.LimitReader(metered{part, meter}, room+1))
		if err == nil {
			err = meter.hold(len(name) + fieldOverhead)
		}
		if err != nil {
			return nil, cutOff(err)
		}
		if room -= int64(len(name) + len(value)); room < 0 || len(form.fields) == maxFormFields {
			return nil, refuse(http.StatusRequestEntityTooLarge, "the form is past the limit of %d fields or %d bytes of them", maxFormFields, maxFormBytes)
		}
		if _, repeated := form.fields[name]; repeated {
			return nil, badRequest("the form has the field %q twice", name)
		}
		if form.fields[name] = string(value); name == changeField {
			form.changeIsJSON = strings.HasPrefix(part.Header.Get("Content-Type"), "application/json")
		}
	}
}

type unfinished struct{}

func (unfinished) Read([]byte) (int, error) { return 0, io.ErrUnexpectedEOF }

// next returns the next part, or nil at the end, and the file that it holds, if it does.
func (f *fileForm) next() (*multipart.Part, *operations.File, error) {
	for {
		part, err := f.parts.NextPart()
		if err == io.EOF { // a wrapped EOF is a form that was cut short
			return nil, nil, nil
		} else if err != nil {
			return nil, nil, cutOff(err)
		}
		name, isFile, err := elementName(part)
		if err != nil || !isFile {
			return part, nil, err
		}
		if name == "" {
			// A file input that was left empty. Bytes under no name would be lost.
			if n, _ := io.CopyN(io.Discard, part, 1); n > 0 {
				return nil, nil, badRequest("a file of the form has no name")
			}
			continue
		}
		file := &operations.File{Name: name, Body: senderReader{part}}
		// A browser only guesses the type from the name, and not always well.
		if typeByName(name) == "" {
			file.Attributes = typeAttributes(part.Header.Get("Content-Type"))
		}
		return part, file, nil
	}
}

// browserEscapes undoes what browsers and curl do to a file's name.
var browserEscapes = strings.NewReplacer("%22", `"`, "%0D", "\r", "%0A", "\n")

// elementName keeps the folders of a file's name, which Part.FileName drops.
func elementName(part *multipart.Part) (name string, isFile bool, err error) {
	_, params, err := mime.ParseMediaType(part.Header.Get("Content-Disposition"))
	if err != nil {
		return "", false, badRequest("a part of the form has a malformed Content-Disposition")
	}
	if exact, found := strings.CutPrefix(params["name"], "element."); found {
		if name, err = url.PathUnescape(exact); err != nil {
			return "", false, badRequest("the field name %q is not percent-encoded", params["name"])
		}
		return name, true, nil
	}
	name, isFile = params["filename"]
	return browserEscapes.Replace(name), isFile, nil
}

// files yields each file once the one before has been read.
func (f *fileForm) files() iter.Seq2[operations.File, error] {
	return func(yield func(operations.File, error) bool) {
		for file := f.ahead; file != nil && yield(*file, nil); {
			part, following, err := f.next()
			if err == nil && part != nil && following == nil {
				err = badRequest("the field %q follows a file; send all fields before the first file", part.FormName())
			}
			if file = following; err != nil {
				yield(operations.File{}, err)
				return
			}
		}
	}
}

// precondition is the request's If-Match and If-None-Match as a test that the commit applies, or nil.
func precondition(header http.Header) func(*repo.Element) bool {
	match, noneMatch := entityTags(header, "If-Match"), entityTags(header, "If-None-Match")
	if match == nil && noneMatch == nil {
		return nil
	}
	return func(element *repo.Element) bool {
		if element == nil {
			return match == nil
		}
		is := func(tag string) bool { return tag == "*" || tag == entityTag(element.SHA256) }
		isWeakly := func(tag string) bool { return is(strings.TrimPrefix(tag, "W/")) }
		return (match == nil || slices.ContainsFunc(match, is)) && !slices.ContainsFunc(noneMatch, isWeakly)
	}
}

func entityTags(header http.Header, name string) (tags []string) {
	for _, line := range header.Values(name) {
		for tag := range strings.SplitSeq(line, ",") {
			tags = append(tags, strings.TrimSpace(tag))
		}
	}
	return tags
}

// checkedBody is the body, which fails at its end unless it has the SHA-256 that Content-Digest (RFC 9530) gives.
func (v *visit) checkedBody() (io.Reader, error) {
	if encoding := v.r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, refuse(http.StatusUnsupportedMediaType, "bytes are stored as they come, so send them without a Content-Encoding")
	}
	if v.r.Header.Get("Content-Range") != "" {
		return nil, badRequest("an element is written whole, or added to with the parameter append; Content-Range is not taken")
	}
	for stated := range strings.SplitSeq(v.r.Header.Get("Content-Digest"), ",") {
		if encoded, found := strings.CutPrefix(strings.TrimSpace(stated), "sha-256="); found {
			want, err := base64.StdEncoding.DecodeString(strings.Trim(encoded, ":"))
			if err != nil || len(want) != sha256.Size {
				return nil, badRequest("Content-Digest must have the form sha-256=:BASE64:")
			}
			return &digestReader{v.body(), sha256.New(), want}, nil
		}
	}
	return v.body(), nil
}

type digestReader struct {
	from io.Reader
	sum  hash.Hash
	want []byte
}

func (r *digestReader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	r.sum.Write(p[:n])
	if err == io.EOF && !bytes.Equal(r.sum.Sum(nil), r.want) {
		// Without the last bytes, or a reader that has its fill would drop the error.
		return 0, badRequest("the bytes do not match their Content-Digest")
	}
	return n, err
}
