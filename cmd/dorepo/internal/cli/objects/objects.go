package objects

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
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
	Elements []elementView `json:"elements"`
}

type elementView struct {
	Name string `json:"name"`
	// Size is -1, and SHA256 empty, if the server does not tell.
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256,omitempty"`
	metadata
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
	maps.Copy(m.Attributes, all)
	maps.DeleteFunc(m.Attributes, func(key, _ string) bool { return slices.Contains(intrinsicAttributes, key) })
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
	return elementView{Name: e.Name, Size: size, SHA256: e.Attributes[repo.AttributeSHA256], metadata: newMetadata(e.Attributes)}
}

func describeObject(ctx context.Context, c *client.Client, id string) (*objectView, error) {
	description, err := c.Describe(ctx, id)
	if err != nil {
		return nil, err
	}
	view := &objectView{ID: id, metadata: newMetadata(description.Attributes), Elements: []elementView{}}
	for _, element := range description.Elements {
		view.Elements = append(view.Elements, newElementView(element))
	}
	slices.SortFunc(view.Elements, func(a, b elementView) int { return strings.Compare(a.Name, b.Name) })
	return view, nil
}

// listElements describes an object's elements, or only names them if the caller may not read attributes.
func listElements(ctx context.Context, c *client.Client, id string) (elements []elementView, err error) {
	view, err := describeObject(ctx, c, id)
	if err == nil {
		return view.Elements, nil
	} else if !errors.Is(err, dop.ErrDenied) {
		return nil, err
	}
	for name, err := range c.Elements(ctx, id) {
		if err != nil {
			return nil, err
		}
		elements = append(elements, newElementView(client.Element{Name: name}))
	}
	return elements, nil
}

// isReservedElement reports whether servers give a meaning to an element of this name: rules, types, certificates or keys.
func isReservedElement(name string) bool {
	return repo.IsInternal(name) || name == "obj_types" || name == "obj_credentials" || strings.HasPrefix(name, "do.granted_key.")
}

func contentElements(elements []elementView) []elementView {
	return slices.DeleteFunc(elements, func(e elementView) bool { return isReservedElement(e.Name) })
}

// matches reports whether a file of the given size is known to hold the element's bytes.
func (e elementView) matches(size int64, open func() (io.ReadCloser, error)) (bool, error) {
	if e.SHA256 == "" || e.Size != size {
		return false, nil
	}
	file, err := open()
	if err != nil {
		return false, err
	}
	defer file.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, file)
	return err == nil && strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), e.SHA256), err
}
