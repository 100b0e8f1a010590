// Package basiczip reads and writes an object as a zip: an entry for each
// element, after an optional first one that holds attributes and dates.
package basiczip

import (
	"bytes"
	"io"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/klauspost/compress/zip"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const (
	metadataEntry = "_internal/metadata"
	metadataType  = "metadata"
	// escapedFolder holds, percent-encoded, the elements whose names are not safe as paths.
	escapedFolder = "_internal/escaped/"
)

// The keys of the metadata, or how they start.
const (
	keyObjectCreated    = "_datecreated"
	keyObjectAttribute  = "objatt."
	keyElementAttribute = "elatt."
	keyElementCreated   = "de-created."
	keyElementModified  = "de."
)

// In the key of an element's attribute, the first dot ends the element's name.
var (
	dotEscaper   = strings.NewReplacer("%", "%25", ".", "%2E")
	dotUnescaper = strings.NewReplacer("%25", "%", "%2E", ".", "%2e", ".")
)

// Writer streams a zip. All descriptions come before the first Add.
type Writer struct {
	zip       *zip.Writer
	metadata  io.Writer // nil once it has ended
	separator string
	buffer    []byte
}

// NewWriter starts a zip.
func NewWriter(w io.Writer) (*Writer, error) {
	archive := &Writer{zip: zip.NewWriter(w), buffer: make([]byte, 32<<10)}
	var err error
	if archive.metadata, err = archive.create(metadataEntry, time.Now()); err == nil {
		_, err = io.WriteString(archive.metadata, metadataType+":")
	}
	return archive, err
}

// create always deflates: Java's streaming reader cannot find the end of a stored entry.
func (w *Writer) create(name string, modified time.Time) (io.Writer, error) {
	header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: modified.UTC()}
	header.SetMode(0o644)
	return w.zip.CreateHeader(header)
}

// DescribeObject writes the object's attributes and dates.
func (w *Writer) DescribeObject(object *repo.Object) error {
	pairs := dop.NewPairs(keyObjectCreated, decimal(object.Created), "objmodified", decimal(object.Modified))
	return w.describe(pairs, keyObjectAttribute, object.Attributes)
}

// DescribeElement writes an element's attributes and dates.
func (w *Writer) DescribeElement(element *repo.Element) error {
	pairs := dop.NewPairs(keyElementModified+element.Name, decimal(element.Modified), keyElementCreated+element.Name, decimal(element.Created))
	return w.describe(pairs, keyElementAttribute+dotEscaper.Replace(element.Name)+".", element.Attributes)
}

func decimal(n int64) string { return strconv.FormatInt(n, 10) }

// describe adds to the one message of the metadata, which may be far too long to build in memory.
func (w *Writer) describe(pairs dop.Pairs, prefix string, attributes repo.Attributes) error {
	values := attributes.Values()
	for _, key := range slices.Sorted(maps.Keys(values)) {
		pairs.Add(prefix+key, values[key])
	}
	_, encoded, _ := bytes.Cut(dop.Message{Type: metadataType, Pairs: pairs}.Append(nil), []byte(":"))
	_, err := io.WriteString(w.metadata, w.separator+string(bytes.TrimSuffix(encoded, []byte("\n"))))
	w.separator = "&"
	return err
}

func (w *Writer) endMetadata() (err error) {
	if w.metadata != nil {
		_, err = io.WriteString(w.metadata, "\n")
		w.metadata = nil
	}
	return err
}

// Add writes an element's bytes.
func (w *Writer) Add(element *repo.Element, body io.Reader) error {
	if err := w.endMetadata(); err != nil {
		return err
	}
	entry, err := w.create(entryName(element.Name), time.UnixMilli(element.Modified))
	if err == nil {
		_, err = io.CopyBuffer(entry, body, w.buffer)
	}
	return err
}

// Close completes the zip.
func (w *Writer) Close() error {
	if err := w.endMetadata(); err != nil {
		return err
	}
	return w.zip.Close()
}

// entryName keeps whoever unpacks the zip from writing outside their folder.
func entryName(element string) string {
	unsafe := func(segment string) bool { return segment == "" || segment == "." || segment == ".." }
	if slices.ContainsFunc(strings.Split(element, "/"), unsafe) || strings.Contains(element, `\`) || strings.IndexByte(element, ':') == 1 ||
		element == metadataEntry || strings.HasPrefix(element, escapedFolder) {
		return escapedFolder + strings.ReplaceAll(url.QueryEscape(element), ".", "%2E")
	}
	return element
}
