package objects

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
)

// metadata is what objects and elements both have. Its JSON form is the commands' output.
type metadata struct {
	Created    time.Time         `json:"created,omitzero"`
	Modified   time.Time         `json:"modified,omitzero"`
	Attributes map[string]string `json:"attributes"`
}

type objectView struct {
	ID string `json:"id"`
	metadata
	// Elements are in the order of their names.
	Elements []elementView `json:"elements"`
	Revision string        `json:"revision,omitempty"`
}

type elementView struct {
	Name string `json:"name"`
	// Size is -1, and SHA256 empty, if the server does not tell.
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256,omitempty"`
	metadata
	// FileTime is when the file that was deposited had last been changed.
	FileTime time.Time `json:"mtime,omitzero"`
}

func isEmptyFolder(name string, size int64) bool {
	return size <= 0 && strings.HasSuffix(name, "/"+portable.EmptyFolderMark)
}

// displayName is an element's name, but FOLDER/ for an empty folder.
func displayName(name string, size int64) string {
	if isEmptyFolder(name, size) {
		return strings.TrimSuffix(name, portable.EmptyFolderMark)
	}
	return name
}

var intrinsicAttributes = []string{repo.AttributeCreated, repo.AttributeModified, repo.AttributeSize, repo.AttributeSHA256}

func newMetadata(all map[string]string) metadata {
	at := func(key string) time.Time {
		if ms, err := strconv.ParseInt(all[key], 10, 64); err == nil {
			return timeOfMillis(ms)
		}
		return time.Time{}
	}
	m := metadata{Created: at(repo.AttributeCreated), Modified: at(repo.AttributeModified), Attributes: map[string]string{}}
	for key, value := range all {
		if !slices.Contains(intrinsicAttributes, key) {
			m.Attributes[key] = value
		}
	}
	return m
}

// timeOfMillis returns the zero time for a number that is no date.
func timeOfMillis(ms int64) time.Time {
	if t := time.UnixMilli(ms).UTC(); ms > 0 && t.Year() <= 9999 {
		return t
	}
	return time.Time{}
}

func timeText(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Format(time.RFC3339)
}

func newElementView(e client.Element) elementView {
	size, err := strconv.ParseInt(e.Attributes[repo.AttributeSize], 10, 64)
	if err != nil {
		size = -1
	}
	// The copies let go of the line that they came in.
	view := elementView{Name: strings.Clone(e.Name), Size: size, SHA256: strings.Clone(e.Attributes[repo.AttributeSHA256])}
	if view.FileTime, err = time.Parse(time.RFC3339, e.Attributes[repo.AttributeFileTime]); err == nil {
		delete(e.Attributes, repo.AttributeFileTime)
	}
	view.metadata = newMetadata(e.Attributes)
	return view
}

func describeObject(ctx context.Context, c *client.Client, id string) (*objectView, error) {
	object := &objectView{ID: id, Elements: []elementView{}}
	description, err := c.DescribeEach(ctx, id, func(element client.Element) error {
		object.Elements = append(object.Elements, newElementView(element))
		return nil
	})
	if err != nil {
		return nil, err
	}
	object.metadata, object.Revision = newMetadata(description.Attributes), description.Revision
	return object.sorted(), nil
}

// listObject describes an object, or only names its elements if the caller may not read attributes.
func listObject(ctx context.Context, c *client.Client, id string) (*objectView, error) {
	if object, err := describeObject(ctx, c, id); !errors.Is(err, dop.ErrDenied) {
		return object, err
	}
	return nameElements(ctx, c, id)
}

func nameElements(ctx context.Context, c *client.Client, id string) (*objectView, error) {
	object := &objectView{ID: id}
	for name, err := range c.Elements(ctx, id) {
		if err != nil {
			return nil, err
		}
		object.Elements = append(object.Elements, elementView{Name: name, Size: -1, metadata: newMetadata(nil)})
	}
	return object.sorted(), nil
}

func (o *objectView) sorted() *objectView {
	slices.SortFunc(o.Elements, func(a, b elementView) int { return strings.Compare(a.Name, b.Name) })
	return o
}

func (o *objectView) search(name string) (int, bool) {
	return slices.BinarySearchFunc(o.Elements, name, func(e elementView, name string) int { return strings.Compare(e.Name, name) })
}

// asStored returns a name itself, unless it does not exist and just one other Unicode spelling of it does.
func asStored(name string, exists func(string) bool) string {
	if exists(name) {
		return name
	}
	if others := slices.DeleteFunc(portable.Spellings(name), func(other string) bool { return !exists(other) }); len(others) == 1 {
		return others[0]
	}
	return name
}

// folder returns the name of a folder as the elements in it spell it.
func (o *objectView) folder(name string) string {
	return asStored(name, func(name string) bool { return len(o.under(name)) > 0 })
}

// element returns the element that a name stands for, or nil.
func (o *objectView) element(name string) *elementView {
	name = asStored(name, func(name string) bool { _, found := o.search(name); return found })
	if i, found := o.search(name); found {
		return &o.Elements[i]
	}
	return nil
}

// under returns the elements in a folder, which may be written with its final slash, at any depth.
func (o *objectView) under(folder string) []elementView {
	if folder = strings.TrimSuffix(folder, "/"); folder == "" {
		return nil
	}
	first, _ := o.search(folder + "/")
	end, _ := o.search(folder + string('/'+1))
	return o.Elements[first:end]
}

func contentElements(elements []elementView) []elementView {
	return slices.DeleteFunc(elements, func(e elementView) bool { return portable.IsReserved(e.Name) })
}

// matches reports whether a file of the given size is known to hold the element's bytes.
func (e elementView) matches(ctx context.Context, size int64, open func() (io.ReadCloser, error)) (bool, error) {
	if e.SHA256 == "" || e.Size != size {
		return false, nil
	}
	file, err := open()
	if err != nil {
		return false, err
	}
	defer file.Close()
	sum := sha256.New()
	_, err = hashUntil(ctx, sum, file)
	return err == nil && e.hasSum(sum), err
}

func (e elementView) hasSum(sum hash.Hash) bool {
	return strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), e.SHA256)
}

// hashUntil reads a file that may be huge, and stops if ctx ends.
func hashUntil(ctx context.Context, sum hash.Hash, file io.Reader) (total int64, err error) {
	for err == nil && ctx.Err() == nil {
		var n int64
		n, err = io.CopyN(sum, file, 16<<20)
		total += n
	}
	if err == io.EOF {
		return total, nil
	}
	return total, cmp.Or(err, context.Cause(ctx))
}
