package repo

import (
	"context"
	"iter"
	"math"
)

// pageRows is how many rows a listing holds at a time. Between pages it holds
// nothing of the store, so a slow reader hinders nobody.
const pageRows = 500

// Object returns a live object, or ErrNoObject.
func (r *Repository) Object(ctx context.Context, id string) (*Object, error) {
	object, err := r.Lookup(ctx, id)
	if err == nil && !object.Live() {
		return nil, noObject(id)
	}
	return object, err
}

// Lookup returns an object or its tombstone, or nil if the ID has never been used.
func (r *Repository) Lookup(ctx context.Context, id string) (*Object, error) {
	if !storable(id) {
		return nil, nil
	}
	key := r.options.Case.Key(id)
	return r.objects.current(key, func() (*Object, error) { return r.store.Object(ctx, key) })
}

// Element returns a live element, or ErrNoElement.
func (r *Repository) Element(ctx context.Context, object *Object, name string) (*Element, error) {
	if err := r.await(ctx, object); err != nil {
		return nil, err
	}
	element, err := r.elementRow(ctx, object, name)
	if err == nil && !element.Live() {
		return nil, noElement(name)
	}
	return element, err
}

func (r *Repository) elementRow(ctx context.Context, object *Object, name string) (*Element, error) {
	if !storable(name) {
		return nil, nil
	}
	return r.elements.current(elementKey{object: object.Num, name: name}, func() (*Element, error) { return r.store.Element(ctx, object.Num, name) })
}

// Reload makes an element from a listing readable. It may return a later
// version, or ErrNoElement.
func (r *Repository) Reload(ctx context.Context, listed *Element) (*Element, error) {
	if listed.Blob != "" || int64(len(listed.Data)) == listed.Size {
		return listed, nil
	}
	element, err := r.store.Element(ctx, listed.Object, listed.Name)
	if err == nil && !element.Live() {
		return nil, noElement(listed.Name)
	}
	return element, storageError(err)
}

// Internal returns an internal element, with its Data, or nil if it or its
// object is absent. It is cached, and cheap enough for every request; another
// server's change shows within a second.
func (r *Repository) Internal(ctx context.Context, id, name string) (*Element, error) {
	element, err := r.internalRow(ctx, r.elements, id, name)
	if err != nil || !element.Live() {
		return nil, err
	}
	return element, nil
}

// maxBriefData is the most Data that InternalBrief keeps.
const maxBriefData = 2 << 10

// InternalBrief is Internal without the Data of a large element. A listing meets
// more of those than a cache can hold, and their SHA-256 mostly tells enough.
func (r *Repository) InternalBrief(ctx context.Context, id, name string) (*Element, error) {
	element, err := r.internalRow(ctx, r.briefs, id, name)
	if err != nil || !element.Live() {
		return nil, err
	}
	return element, nil
}

// InternalChanged returns the stamp at which an internal element was last written or removed, or 0. It is cached as Internal is.
func (r *Repository) InternalChanged(ctx context.Context, id, name string) (int64, error) {
	element, err := r.internalRow(ctx, r.briefs, id, name)
	if element == nil {
		return 0, err
	}
	return max(element.Stamp, element.Deleted), err
}

// internalRow need not wait for a large change, whose first step has all its internal elements.
func (r *Repository) internalRow(ctx context.Context, rows *cache[elementKey, Element], id, name string) (*Element, error) {
	if !storable(id) {
		return nil, nil
	}
	key := r.options.Case.Key(id)
	object, err := r.objects.get(key, func() (*Object, error) { return r.store.Object(ctx, key) })
	if err != nil || !object.Live() {
		return nil, err
	}
	cached := elementKey{object: object.Num, name: name}
	if r.store.Shared() {
		cached.revision = object.Revision
	}
	return rows.get(cached, func() (*Element, error) {
		element, err := r.store.Element(ctx, object.Num, name)
		if element != nil && rows == r.briefs && element.Size > maxBriefData {
			brief := *element
			brief.Data, element = nil, &brief
		}
		return element, err
	})
}

// Objects lists the live objects whose Num is above after, oldest first.
func (r *Repository) Objects(ctx context.Context, after int64) iter.Seq2[*Object, error] {
	return only((*Object).Live, paged(ctx, after, r.store.Objects, objectNum))
}

// NewestObjects lists the live objects whose Num is below before (0 for all), newest first.
func (r *Repository) NewestObjects(ctx context.Context, before int64) iter.Seq2[*Object, error] {
	if before == 0 {
		before = math.MaxInt64
	}
	return only((*Object).Live, paged(ctx, before, r.store.ObjectsBefore, objectNum))
}

func objectNum(object *Object) int64 { return object.Num }

// Elements lists an object's live elements whose names follow after, in byte order.
func (r *Repository) Elements(ctx context.Context, object *Object, after string) iter.Seq2[*Element, error] {
	return func(yield func(*Element, error) bool) {
		if err := r.await(ctx, object); err != nil {
			yield(nil, err)
			return
		}
		only((*Element).Live, elementRows(ctx, r.store, object, after))(yield)
	}
}

func elementRows(ctx context.Context, rows Reader, object *Object, after string) iter.Seq2[*Element, error] {
	page := func(ctx context.Context, after string, limit int) ([]*Element, error) {
		return rows.Elements(ctx, object.Num, after, limit)
	}
	return paged(ctx, after, page, func(element *Element) string { return element.Name })
}

// paged joins the pages of a listing.
func paged[Row, Cursor any](ctx context.Context, start Cursor, page func(context.Context, Cursor, int) ([]*Row, error), cursorOf func(*Row) Cursor) iter.Seq2[*Row, error] {
	return func(yield func(*Row, error) bool) {
		for cursor := start; ; {
			rows, err := page(ctx, cursor, pageRows)
			if err == nil {
				err = ctx.Err()
			}
			if err != nil {
				yield(nil, storageError(err))
				return
			}
			if len(rows) == 0 {
				return
			}
			for _, row := range rows {
				if !yield(row, nil) {
					return
				}
			}
			cursor = cursorOf(rows[len(rows)-1])
		}
	}
}

func only[Row any](keep func(*Row) bool, rows iter.Seq2[*Row, error]) iter.Seq2[*Row, error] {
	return func(yield func(*Row, error) bool) {
		for row, err := range rows {
			if (err != nil || keep(row)) && !yield(row, err) {
				return
			}
		}
	}
}
