package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/dorepo/dorepo/repo/rights"
)

// viewDataBytes bounds the bytes that a View copies out of the database.
const viewDataBytes = 64 << 20

// View is one state of an object, which no later change alters. It must be closed.
type View struct {
	Object *Object
	// Rules is the element that then held the object's own rules, with its Data, or nil.
	Rules *Element

	repo     *Repository
	elements queue[*Element]
	present  bool // it is not of a version
}

// View returns the present state of the object that the caller saw. With
// readable, it keeps small elements' bytes too.
func (r *Repository) View(ctx context.Context, seen *Object, readable bool) (view *View, err error) {
	if !seen.Settling {
		// Most objects hold still for long enough, and need no snapshot.
		if view, err = r.view(ctx, r.store, seen, readable); !errors.Is(err, errRaced) {
			return view, err
		}
	}
	for range maxTries {
		if _, err := r.settled(ctx, seen); err != nil {
			return nil, err
		}
		if view, err = r.viewInSnapshot(ctx, seen, readable); !errors.Is(err, errRaced) {
			break
		}
	}
	return view, err
}

func (r *Repository) viewInSnapshot(ctx context.Context, seen *Object, readable bool) (view *View, err error) {
	// A snapshot takes one of the store's few connections.
	if err := r.snapshots.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer r.snapshots.Release(1)
	failure := r.store.Snapshot(ctx, func(rows Reader) error {
		object, failure := rows.Object(ctx, seen.Key)
		if err = errRaced; failure == nil && object.Live() && object.Deleted == seen.Deleted && !object.Settling {
			view, err = r.view(ctx, rows, object, readable)
		}
		return failure
	})
	if failure != nil {
		return nil, storageError(failure)
	}
	return view, err
}

func (r *Repository) newView(object *Object) *View {
	view := &View{Object: object, repo: r}
	view.elements.lines.Dir = r.options.TempDir
	return view
}

// view copies an object's elements, and fails with errRaced if the object changes meanwhile.
func (r *Repository) view(ctx context.Context, rows Reader, object *Object, readable bool) (_ *View, err error) {
	view := r.newView(object)
	view.present = true
	defer func() {
		if err != nil {
			view.Close()
		}
	}()
	room := int64(viewDataBytes)
	for element, err := range only((*Element).Live, elementRows(ctx, rows, object, "")) {
		if err != nil {
			return nil, err
		}
		isRules := element.Name == rights.ObjectElement
		if isRules || readable && element.Blob == "" && element.Size > 0 && element.Size <= room {
			if element, err = rows.Element(ctx, object.Num, element.Name); err != nil {
				return nil, storageError(err)
			} else if !element.Live() {
				return nil, errRaced
			}
			room -= element.Size
		}
		if isRules {
			view.Rules = element
		}
		if err := view.elements.add(element, rowsOf(len(element.Data)+attributesCost(element.Attributes))); err != nil {
			return nil, err
		}
	}
	now, err := rows.Object(ctx, object.Key)
	if err != nil {
		return nil, storageError(err)
	} else if now == nil || now.Revision != object.Revision || now.Settling {
		return nil, errRaced
	}
	return view, nil
}

// Elements lists the elements in byte order of their names.
func (v *View) Elements() iter.Seq2[*Element, error] { return v.elements.all() }

// Open reads one of the Elements, as ReadChecked does. Without history, one that has been
// replaced since may be gone, if the object is very large or the reader very slow: that is ErrChanged.
func (v *View) Open(ctx context.Context, listed *Element) (io.ReadCloser, error) {
	if listed.Blob != "" || int64(len(listed.Data)) == listed.Size {
		if body, err := v.repo.ReadChecked(ctx, listed.Content); !errors.Is(err, ErrMissing) {
			return body, err
		}
	}
	content, _, err := v.repo.Locate(ctx, listed)
	if errors.Is(err, ErrMissing) && v.present {
		return nil, fmt.Errorf("%w while the object was being read: %q", ErrChanged, listed.Name)
	} else if err != nil {
		return nil, err
	}
	return v.repo.ReadChecked(ctx, content)
}

// Close frees the view.
func (v *View) Close() { v.elements.close() }
