package web

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"io"
	"iter"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/internal/budget"
	"github.com/dorepo/dorepo/repo/portable"
)

// maxFormFields bounds the fields that precede a form's files.
const maxFormFields = 10_000

// fieldOverhead is about the memory that a field takes besides its text.
const fieldOverhead = 128

// fileForm is a multipart form. Its fields come first, so that its files can be stored as they arrive.
type fileForm struct {
	fields map[string]string
	body   io.Reader
	parts  *multipart.Reader
	ahead  *formPart // the first file, if there is one
	// changeIsJSON says that the changeField came with that media type.
	changeIsJSON bool
}

// formPart is a field or a file.
type formPart struct {
	name, media string
	isFile      bool
	body        io.Reader
}

func (v *visit) readFileForm() (*fileForm, error) {
	media, params, _ := mime.ParseMediaType(v.r.Header.Get("Content-Type")) // empty if unreadable
	if media != "multipart/form-data" || params["boundary"] == "" {
		return nil, badRequest("the Content-Type must be multipart/form-data, with a boundary")
	}
	if err := checkAsSent(v.r.Header); err != nil {
		return nil, err
	}
	return readFileForm(v.body(), params["boundary"], v.meter)
}

func readFileForm(body io.Reader, boundary string, meter *budget.Meter) (*fileForm, error) {
	// Package multipart takes an end among a part's headers for the end of the form, so it is never shown one.
	endless := io.MultiReader(body, strings.NewReader("\r\n"), unfinished{})
	form := &fileForm{fields: map[string]string{}, body: body, parts: multipart.NewReader(endless, boundary)}
	for room := int64(maxFormBytes); ; {
		part, err := form.next()
		if part == nil || part.isFile {
			form.ahead = part
			return form, err
		}
		name := part.name
		value, err := io.ReadAll(io.LimitReader(meter.Reader(part.body), room+1))
		if err == nil {
			err = meter.Hold(len(name) + fieldOverhead)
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
			form.changeIsJSON = strings.HasPrefix(part.media, "application/json")
		}
	}
}

type unfinished struct{}

func (unfinished) Read([]byte) (int, error) { return 0, io.ErrUnexpectedEOF }

// next returns the next part, or nil at the end.
func (f *fileForm) next() (*formPart, error) {
	for {
		raw, err := f.parts.NextPart()
		if err == io.EOF { // a wrapped EOF is a form that was cut short
			return nil, f.finish()
		} else if err != nil {
			return nil, cutOff(err)
		}
		part, err := newFormPart(raw)
		if err != nil || !part.isFile || part.name != "" {
			return part, err
		}
		// A file input that was left empty. Bytes under no name would be lost.
		if n, _ := io.CopyN(io.Discard, raw, 1); n > 0 {
			return nil, badRequest("a file of the form has no name")
		}
	}
}

// finish reads to the end of the body, which is where its checksums are checked.
func (f *fileForm) finish() error {
	_, err := io.CopyN(io.Discard, f.body, maxFormBytes)
	if err == io.EOF {
		return nil
	}
	return cmp.Or(err, badRequest("more than %d bytes follow the end of the form", maxFormBytes))
}

func newFormPart(raw *multipart.Part) (*formPart, error) {
	header := http.Header(raw.Header)
	name, isFile, err := elementName(raw)
	if err := cmp.Or(err, checkAsSent(header)); err != nil {
		return nil, err
	} else if !isFile {
		name = raw.FormName()
	}
	var body io.Reader = raw
	if strings.EqualFold(header.Get("Content-Transfer-Encoding"), "base64") {
		body = base64.NewDecoder(base64.StdEncoding, raw)
	}
	body = newCheckedReader(senderReader{body}, fmt.Sprintf("the part %.200q", name), header)
	return &formPart{name, header.Get("Content-Type"), isFile, body}, nil
}

func (p *formPart) file() (operations.File, error) {
	file := operations.File{Name: p.name, Body: p.body}
	switch {
	case !p.isFile:
		return file, badRequest("the field %q follows a file; send all fields before the first file", p.name)
	case portable.IsReserved(p.name):
		// It would be left out of every listing, and a stray internal.rights would decide who may read the object.
		return file, badRequest("the file %.200q has a name that servers keep for rules and keys; rename it, or its folder", p.name)
	case typeByName(p.name) == "" || strings.Contains(statedType(p.media), "charset="):
		// Otherwise a browser only guesses the type from the name, and not always well.
		file.Attributes = typeAttributes(p.media)
	}
	return file, nil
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
		for part := f.ahead; part != nil; {
			file, err := part.file()
			if err == nil {
				if !yield(file, nil) {
					return
				}
				part, err = f.next()
			}
			if err != nil {
				yield(operations.File{}, err)
				return
			}
		}
	}
}

// checkAsSent refuses a body, or a part of a form, whose bytes are not the ones to keep.
func checkAsSent(header http.Header) error {
	if encoding := header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return refuse(http.StatusUnsupportedMediaType, "bytes are stored as they come, so send them without a Content-Encoding")
	}
	if header.Get("Content-Range") != "" {
		return badRequest("an element is written whole, or added to with the parameter append; Content-Range is not taken")
	}
	return nil
}
