// Package basiczip reads and writes an object as a zip: an entry for each
// element, after an optional first one that holds attributes and dates.
package basiczip

import (
	"bytes"
	"io"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
)

const (
	metadataEntry = "_internal/metadata"
	metadataType  = "metadata"
	// escapedFolder is where the first release put, percent-encoded, the elements whose names are not safe as paths.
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

// Writer streams a zip. All descriptions come before the first Add. It must be closed.
type Writer struct {
	zip        *packer
	layout     *portable.Layout
	describing bool
	separator  string
}

// NewWriter starts a zip of these elements. Its directory waits in tempDir.
func NewWriter(out io.Writer, elements iter.Seq2[*repo.Element, error], tempDir string) (*Writer, error) {
	layout, err := portable.NewLayout(func(yield func(string, error) bool) {
		for element, err := range elements {
			if err != nil {
				yield("", err)
			}
			if err != nil || !yield(element.Name, nil) {
				return
			}
		}
	})
	if err != nil {
		return nil, err
	}
	w := &Writer{zip: newPacker(out, tempDir), layout: layout, describing: true}
	w.zip.begin(metadataEntry, time.Now())
	_, _ = io.WriteString(w.zip, metadataHead) // a failure shows in the next write too
	return w, nil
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
	_, err := io.WriteString(w.zip, w.separator+string(bytes.TrimSuffix(encoded, []byte("\n"))))
	w.separator = "&"
	return err
}

func (w *Writer) endMetadata() error {
	if !w.describing {
		return nil
	}
	w.describing = false
	if _, err := io.WriteString(w.zip, "\n"); err != nil {
		return err
	}
	return w.zip.end()
}

// Add writes an element's bytes, dated as the file that they came from.
func (w *Writer) Add(element *repo.Element, body io.Reader) error {
	if err := w.endMetadata(); err != nil {
		return err
	}
	fileTime, _ := element.Attributes.Get(repo.AttributeFileTime)
	modified, err := time.Parse(time.RFC3339Nano, fileTime)
	if err != nil {
		modified = time.UnixMilli(element.Modified)
	}
	path := w.layout.Path(element.Name)
	if isInMetadatasWay(path) {
		path = portable.Rename(element.Name)
	}
	if folder, isMarker := markedFolder(path, uint64(element.Size)); isMarker {
		w.zip.begin(folder, modified)
		return w.zip.end()
	}
	w.zip.begin(path, modified)
	if _, err := io.CopyBuffer(w.zip, body, w.zip.buffer); err != nil {
		return err
	}
	return w.zip.end()
}

// Finish completes the zip.
func (w *Writer) Finish() error {
	if err := w.endMetadata(); err != nil {
		return err
	}
	return w.zip.finish()
}

// Close frees the writer. Without Finish, what it wrote is no zip.
func (w *Writer) Close() { w.zip.close() }

// markedFolder returns, with its slash, the folder that an element stands for.
func markedFolder(name string, size uint64) (folder string, isMarker bool) {
	folder, found := strings.CutSuffix(name, "/"+portable.EmptyFolderMark)
	return folder + "/", found && size == 0
}

func isInMetadatasWay(path string) bool {
	path = strings.ToLower(path) + "/"
	return strings.HasPrefix(metadataEntry, path) || strings.HasPrefix(path, metadataEntry+"/") || strings.HasPrefix(path, escapedFolder)
}
