package repo

import (
	"cmp"
	"fmt"
)

// write drafts the first step of a change, which decides it. A nil object means that it must be tried again.
func (c *committing) write(d *draft, first step) (*Object, error) {
	id, start := c.ID, d.mark()
	if c.Object != nil {
		id = c.Object.ID
	}
	if c.Stage != nil {
		if err := c.Stage.checkUnused(d); err != nil {
			return nil, err
		}
	}
	stored := d.head.Stored
	var object *Object
	var err error
	if c.Object == nil {
		object, err = c.create(d)
	} else {
		object, err = c.find(d)
	}
	if err != nil || object == nil {
		return nil, err
	}
	rest := remainder{Object: id, Actor: c.Actor, Message: c.Message, Journal: c.journal, Read: first.read, Blank: c.Object == nil}
	if rest.Version, err = c.record(d, object); err != nil {
		return nil, err
	}
	if c.Delete {
		err = d.deleteObject(object)
	} else {
		err = c.writeParts(d, object, first, &rest)
	}
	if err == nil && c.Object == nil {
		err = d.register(id, c.Name, c.minted)
	}
	if err == nil && c.adds() {
		err = d.checkQuota(c.Quota, object.Creator, d.head.Stored-stored, c.Upload.bytes-first.bytes()-c.staged)
	}
	if err != nil {
		return nil, err
	}
	if c.Stage != nil {
		c.Stage.remember(d, object.ID)
	}
	rest.Since, _ = d.repo.holds.oldest()
	return d.seal(start, &rest)
}

// adds reports whether the change brings content. A full quota must not keep anyone from closing an object.
func (c *committing) adds() bool { return c.Upload.bytes > 0 || c.Edit != nil && c.Edit.Append != nil }

// record starts the change's version.
func (c *committing) record(d *draft, object *Object) (*recording, error) {
	kind, parent := Changed, object.basis()
	switch {
	case c.Object == nil:
		kind, parent = Created, basis{time: object.VersionTime}
	case c.Delete:
		kind = Deleted
	}
	if parent.hash == "" && kind != Created && !object.Settling && d.repo.KeepsVersions() {
		if c.found.hash == "" {
			return nil, errNoBasis
		}
		parent = basis{c.found.hash, max(c.found.time, object.VersionTime), c.found.revision}
	}
	return d.record(kind, object, parent, c.Actor, c.Message), nil
}

// find returns the object to change, if it is still as the change needs it.
func (c *committing) find(d *draft) (*Object, error) {
	object, err := d.object(c.Object.ID)
	switch {
	case err != nil:
		return nil, err
	case !object.Live() || object.Deleted != c.Object.Deleted:
		return nil, noObject(c.Object.ID)
	case object.Settling && !c.overrides:
		return nil, &settlingError{object.Num}
	case c.Revision != "" && c.Revision != d.repo.Revision(object):
		return nil, &staleError{object.ID, c.Revision}
	case c.large() && c.If != nil && object.Revision != c.surveyed.Revision:
		return nil, errRaced
	}
	return object, nil
}

// staleError is an ErrChanged of a whole object.
type staleError struct{ id, revision string }

func (e *staleError) Error() string {
	return fmt.Sprintf("the object %q has changed, and is no longer at revision %.80q", e.id, e.revision)
}

func (e *staleError) Unwrap() error { return ErrChanged }

func (c *committing) create(d *draft) (_ *Object, err error) {
	var old *Object
	if !c.minted {
		if old, err = d.object(c.ID); err != nil {
			return nil, err
		}
	}
	add := Transaction{Kind: AddObject, ObjectID: c.ID, Stamp: d.now, Details: Details{Creator: c.Creator, Created: cmp.Or(c.Created, d.now)}}
	switch {
	case old == nil:
	case old.Live():
		return nil, fmt.Errorf("%w: %q", ErrExists, old.ID)
	case old.Settling:
		return nil, &settlingError{old.Num}
	case old.Modified != old.Deleted:
		// A new object inherits nothing, so first void what other servers wrote after the deletion.
		return nil, d.deleteObject(old)
	default:
		add.Stamp = d.stampAfter(old.Modified)
	}
	if err := d.applyTo(old, add, nil); err != nil {
		return nil, err
	}
	return d.object(c.ID)
}

func (d *draft) deleteObject(object *Object) error {
	return d.applyTo(object, Transaction{Kind: DeleteObject, ObjectID: object.ID, Stamp: d.stampAfter(object.Modified)}, nil)
}

// writeParts writes the rules first, since a mirror may have read only some of the log.
func (c *committing) writeParts(d *draft, object *Object, first step, rest *remainder) error {
	if err := d.writeEach(object, first.internal, c.If); err != nil {
		return err
	}
	if err := c.writeEdit(d, object, rest); err != nil {
		return err
	}
	if err := d.repo.checkAttributeBytes(object.Attributes, c.Attributes, c.Unset); err != nil {
		return err
	}
	if err := d.writeAttributes(object.ID, "", object.Attributes, object.floor(), c.Attributes, c.Unset); err != nil {
		return err
	}
	return d.writeEach(object, first.parts, c.If)
}

func (d *draft) writeEach(object *Object, parts []Part, condition func(*Element) bool) error {
	for i := range parts {
		row, err := d.element(object, parts[i].Name)
		if err == nil {
			err = d.repo.admits(&parts[i], row, condition)
		}
		if err == nil {
			err = d.writePart(object, &parts[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *committing) writeEdit(d *draft, object *Object, rest *remainder) error {
	if c.Edit == nil {
		return nil
	}
	row, err := d.element(object, c.Edit.Name)
	switch {
	case err != nil:
		return err
	case contentOf(row).SHA256 != c.edited.from:
		return errRaced
	case c.edited.part == nil:
		return nil
	}
	condition := c.If
	if c.Edit.Append == nil {
		condition = nil
	} else if v := rest.Version; v != nil && row.Live() && row.Size > 0 && row.SHA256 != c.Edit.Content.SHA256 {
		v.extended, v.extends = row.Name, row.SHA256
		set(d, &d.wanted, keptKey(object.Num, row.Name, row.SHA256), false)
	}
	if c.Edit.Opens && c.Object != nil {
		rest.opening = c.Edit.Name
	}
	return d.writeEach(object, []Part{*c.edited.part}, condition)
}

// seal signs the records that a step has logged since start, adds them to the version, and stores what is left of the change.
func (d *draft) seal(start logMark, rest *remainder) (*Object, error) {
	old, err := d.object(rest.Object)
	records := d.takeBack(start)
	if err != nil || len(records) == 0 && rest.Journal.Blob == "" {
		return old, err
	}
	if rest.Version != nil {
		if err := d.addDeltas(rest.Version, old, records); err != nil {
			return nil, err
		}
	}
	object := *old
	if d.sign(records, rest); d.head.Log != start.id {
		object.Revision = d.head.Log
	}
	if rest.ends() && rest.Logged > 0 {
		d.finishVersion(rest.Version, &object)
	}
	if rest.Journal.Blob != "" {
		d.leave(&object, rest)
	}
	d.putObject(old, &object)
	return &object, nil
}

// sign logs a step's records as parts of their change.
func (d *draft) sign(step []Transaction, rest *remainder) {
	records, ends := rest.Next, rest.ends()
	for _, t := range step {
		if t.Element != "" && t.Element == rest.opening {
			rest.Last = append(rest.Last, t)
		} else {
			records = append(records, t)
		}
	}
	if rest.Next = nil; ends {
		records = append(records, rest.Last...)
	} else if last := len(records) - 1; last >= 0 {
		// The final step may change nothing, and still needs a record to close the change with.
		records, rest.Next = records[:last], []Transaction{records[last]}
	}
	for i, t := range records {
		if rest.Logged++; rest.Logged == 1 {
			rest.Change, t.Message = d.repo.token(d.nextID()), rest.Message
		}
		if t.Actor, t.Change = rest.Actor, rest.Change; ends && i == len(records)-1 {
			t.ChangeSize = rest.Logged
		}
		d.appendLog(t)
	}
}
