package search

import (
	"context"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

const (
	// batchRows is about how many transactions, or new objects, make a batch.
	batchRows = 6000
	pageRows  = 500
)

// batch is one update of the index. It reads objects as they now are, so the
// log says only which to read.
type batch struct {
	ctx    context.Context
	rows   Rows
	idCase handle.Case
	writer Writer

	touched map[string]*change // by the object's key
	terms   termWriter
	fields  []field
}

// change is what the log says has happened to one object.
type change struct {
	whole    bool // it was created or deleted
	elements map[string]bool
}

// advance reads on in the log, unless objects before its place are still to be indexed.
func (b *batch) advance(from Position) (to Position, err error) {
	to = from
	if from.Objects == from.Log {
		if to.Log, err = b.readLog(from.Log); err != nil {
			return from, err
		}
	}
	if to.Objects, err = b.addNew(from.Objects, to.Log); err != nil {
		return from, err
	}
	for key, change := range b.touched {
		object, err := b.rows.Object(b.ctx, key)
		if err == nil && object != nil && object.Num <= from.Objects {
			err = b.update(object, change)
		}
		if err != nil {
			return from, err
		}
	}
	return to, nil
}

func (b *batch) readLog(after int64) (last int64, err error) {
	b.touched = map[string]*change{}
	for read := 0; read < batchRows; {
		page, err := b.rows.Log(b.ctx, after, pageRows)
		if err != nil || len(page) == 0 {
			return after, err
		}
		for _, t := range page {
			b.note(t)
		}
		after, read = page[len(page)-1].ID, read+len(page)
	}
	return after, nil
}

func (b *batch) note(t *repo.Transaction) {
	key := b.idCase.Key(t.ObjectID)
	c := b.touched[key]
	if c == nil {
		c = &change{}
		b.touched[key] = c
	}
	c.whole = c.whole || t.Kind == repo.AddObject || t.Kind == repo.DeleteObject
	if t.Element != "" && !c.whole {
		if c.elements == nil {
			c.elements = map[string]bool{}
		}
		c.elements[t.Element] = true
	}
}

// addNew indexes objects whose Num is above after and at most last, and returns how far it came.
func (b *batch) addNew(after, last int64) (reached int64, err error) {
	for read := 0; read < batchRows && after < last; {
		page, err := b.rows.Objects(b.ctx, after, pageRows)
		if err != nil {
			return after, err
		}
		for len(page) > 0 && page[len(page)-1].Num > last {
			page = page[:len(page)-1]
		}
		if len(page) == 0 {
			return last, nil
		}
		if err := b.addWhole(page); err != nil {
			return after, err
		}
		for _, object := range page {
			delete(b.touched, object.Key)
		}
		after, read = page[len(page)-1].Num, read+len(page)
	}
	return after, nil
}

// addWhole indexes objects whose Nums follow each other, with all their elements.
func (b *batch) addWhole(objects []*repo.Object) error {
	rules := make(map[int64]string, len(objects)) // has each live object
	for _, object := range objects {
		if object.Live() {
			rules[object.Num] = ""
		}
	}
	for after := (&repo.Element{Object: objects[0].Num}); ; {
		page, err := b.rows.ElementRange(b.ctx, after, objects[len(objects)-1].Num, false, pageRows)
		if err != nil {
			return err
		} else if len(page) == 0 {
			break
		}
		for _, after = range page {
			if _, live := rules[after.Object]; !live || !after.Live() {
				continue
			}
			if after.Name == rights.ObjectElement {
				rules[after.Object] = after.SHA256
			} else if err := b.addElement(after); err != nil {
				return err
			}
		}
	}
	for _, object := range objects {
		if sum, live := rules[object.Num]; live {
			if err := b.addObject(object, sum); err != nil {
				return err
			}
		}
	}
	return nil
}

// update indexes an object again, but of its elements only those that changed.
func (b *batch) update(object *repo.Object, c *change) error {
	if c.whole || !object.Live() {
		if err := b.writer.RemoveAll(object.Num); err != nil || !object.Live() {
			return err
		}
		return b.addWhole([]*repo.Object{object})
	}
	for name := range c.elements {
		element, err := b.rows.Element(b.ctx, object.Num, name)
		if err == nil {
			err = b.writer.Remove(object.Num, name)
		}
		if err == nil && element.Live() {
			err = b.addElement(element)
		}
		if err != nil {
			return err
		}
	}
	rules, err := b.rows.Element(b.ctx, object.Num, rights.ObjectElement)
	if err == nil {
		err = b.writer.Remove(object.Num, "")
	}
	if err != nil {
		return err
	} else if rules.Live() {
		return b.addObject(object, rules.SHA256)
	}
	return b.addObject(object, "")
}

func (b *batch) addObject(object *repo.Object, rules string) error {
	b.fields = objectFields(b.fields[:0], object)
	return b.add(Entry{Object: object.Num, Owner: encodeOwner(object, rules)})
}

func (b *batch) addElement(element *repo.Element) error {
	if repo.IsInternal(element.Name) {
		return nil
	}
	b.fields = elementFields(b.fields[:0], element)
	return b.add(Entry{Object: element.Object, Element: element.Name})
}

func (b *batch) add(entry Entry) error {
	if err := b.ctx.Err(); err != nil {
		return err
	}
	entry.Fields = encodeFields(b.fields)
	return b.writer.Add(entry, b.terms.termsOf(b.fields, entry.Element == ""))
}
