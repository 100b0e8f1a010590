package repo

import (
	"context"
	"fmt"
	"slices"
)

// The bytes of a delta are its element's for as long as that has them. When
// they leave it, they are kept in a row of elements under the negative of the
// object's Num, named by their SHA-256 and then the element's name. Bytes that
// an append extended are not kept: they are the start of the longer ones.

const sha256Digits = 64

func keptKey(object int64, name, sha256 string) elementKey {
	return elementKey{object: -object, name: sha256 + name}
}

func keptOf(object int64) *Object { return &Object{Num: -object} }

// keep brings what is kept up to date with an element whose bytes change, and reports whether the old ones stay.
func (d *draft) keep(object *Object, old, element *Element) (kept bool, err error) {
	if old.Live() && element.Live() && old.SHA256 == element.SHA256 {
		return false, nil
	}
	if element.Live() && object.Num < d.firstNum && object.Num != d.blank {
		if err := d.dropKept(object, element.SHA256+element.Name); err != nil {
			return false, err
		}
	}
	if !old.Live() || old.Size == 0 {
		return false, nil
	}
	key := keptKey(object.Num, old.Name, old.SHA256)
	wanted, drafted := d.wanted[key]
	if !drafted {
		last, err := historyOf(d.rows).LastDeltaNaming(d.ctx, object.Num, old.Name, old.SHA256)
		if err != nil {
			return false, storageError(err)
		}
		wanted = last != nil && last.SHA256 == old.SHA256
	}
	if !wanted {
		return false, nil
	}
	// A listing leaves out the Data.
	if old, err = d.element(object, old.Name); err != nil {
		return false, err
	}
	d.putKept(object, key.name, old.Content)
	return true, nil
}

func (d *draft) putKept(object *Object, name string, content Content) {
	object.Bytes += content.Size
	d.putRow(nil, &Element{Object: -object.Num, Name: name, Content: content, Modified: d.now, Stamp: d.now})
}

func (d *draft) dropKept(object *Object, name string) error {
	row, err := d.element(keptOf(object.Num), name)
	if row.Live() {
		object.Bytes -= row.Size
		d.putRow(row, &Element{Object: row.Object, Name: name})
	}
	return err
}

// held returns the whole bytes that an element has or had, if they are stored by themselves, from any source of rows.
func held(element func(*Object, string) (*Element, error), object int64, name, sha256 string) (*Content, error) {
	if sha256 == emptyContent.SHA256 {
		return &emptyContent, nil
	}
	// Bytes move between the two rows in one commit, either way, so a third look settles it.
	for _, where := range [...]elementKey{{object: object, name: name}, keptKey(object, name, sha256), {object: object, name: name}} {
		row, err := element(&Object{Num: where.object}, where.name)
		if err != nil {
			return nil, err
		} else if row.Live() && row.SHA256 == sha256 {
			return &row.Content, nil
		}
	}
	return nil, nil
}

func (r *Repository) held(ctx context.Context, object int64, name, sha256 string) (*Content, error) {
	return held(func(of *Object, name string) (*Element, error) {
		row, err := r.store.Element(ctx, of.Num, name)
		return row, storageError(err)
	}, object, name, sha256)
}

// Locate returns the bytes of an element as a version, or an earlier listing,
// describes it, or ErrMissing. Unless whole, they are the start of longer ones:
// they can be read, but another element must not be given them.
func (r *Repository) Locate(ctx context.Context, element *Element) (content Content, whole bool, err error) {
	// Another append may come between reading the deltas and finding their bytes.
	for searched := 0; ; {
		if found, err := r.held(ctx, element.Object, element.Name, element.SHA256); err != nil || found != nil {
			return *valueOr(found), true, err
		}
		longer, extended := []string(nil), map[string]bool{element.SHA256: true}
		for delta, err := range r.deltasByName(ctx, &Delta{Object: element.Object, Name: element.Name}) {
			if err != nil {
				return Content{}, false, err
			} else if delta.Name != element.Name {
				break
			} else if extended[delta.Extends] {
				longer, extended[delta.SHA256] = append(longer, delta.SHA256), true
			}
		}
		for _, sha256 := range slices.Backward(longer) {
			found, err := r.held(ctx, element.Object, element.Name, sha256)
			if err != nil {
				return Content{}, false, err
			} else if found != nil {
				return Content{Size: element.Size, SHA256: element.SHA256, Blob: found.Blob, Data: found.Data[:min(int64(len(found.Data)), element.Size)]}, false, nil
			}
		}
		if len(longer) <= searched {
			return Content{}, false, storageError(fmt.Errorf("%w: %q as it was then", ErrMissing, element.Name))
		}
		searched = len(longer)
	}
}

func valueOr[T any](value *T) *T {
	if value == nil {
		return new(T)
	}
	return value
}
