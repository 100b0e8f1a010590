package repo

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"github.com/dorepo/dorepo/handle"
)

// draft is the commit being built: the store's rows, seen through the changes so far.
type draft struct {
	ctx  context.Context
	repo *Repository
	rows Reader
	now  int64

	head     Head
	objects  map[string]*Object
	elements map[elementKey]*Element
	handles  map[string]*handle.Record
	state    map[string][]byte
	garbage  map[string]int64
	log      []*Transaction
	audit    []*AuditRecord
	history  HistoryBatch
	// wanted says, of bytes that drafted deltas name or extend, whether they are to be kept when they leave their element.
	wanted map[elementKey]bool
	// added has the elements that the current attempt has added.
	added map[elementKey]bool

	expireAudit int64
	// firstNum is the lowest Num of an object that the store does not have yet.
	firstNum int64
	// blank is an object that the store has, but without any element that the current attempt asks for.
	blank int64
	// lastRead spares a query for each look at the element that is being written.
	lastRead struct {
		key elementKey
		row *Element
	}
	undo []func()
	// lastObject is the row that the current attempt wrote last, and so can already undo.
	lastObject *Object
}

func newDraft(ctx context.Context, r *Repository, rows Reader, head Head) *draft {
	return &draft{ctx: ctx, repo: r, rows: rows, now: r.now(), head: head, firstNum: head.Log + 1}
}

// attempt runs one writer's change, and leaves no trace of it if it fails.
func (d *draft) attempt(change func(*draft) error) (err error) {
	head, log, audit, history := d.head, d.log, d.audit, d.history
	d.undo, d.lastObject, d.blank, d.added = d.undo[:0], nil, math.MinInt64, nil
	defer func() {
		if err != nil {
			for _, undo := range slices.Backward(d.undo) {
				undo()
			}
			d.head, d.log, d.audit, d.history = head, log, audit, history
		}
	}()
	defer d.repo.recoverAs(&err)
	return change(d)
}

// set changes one of the draft's maps in a way that attempt can undo.
func set[K comparable, V any](d *draft, rows *map[K]V, key K, row V) {
	if *rows == nil {
		*rows = map[K]V{}
	}
	previous, had := (*rows)[key]
	(*rows)[key] = row
	d.undo = append(d.undo, func() {
		if had {
			(*rows)[key] = previous
		} else {
			delete(*rows, key)
		}
	})
}

func (d *draft) object(id string) (*Object, error) {
	key := d.repo.options.Case.Key(id)
	if object, ok := d.objects[key]; ok {
		return object, nil
	}
	return d.repo.objects.current(key, func() (*Object, error) { return d.rows.Object(d.ctx, key) })
}

func (d *draft) element(object *Object, name string) (*Element, error) {
	key := elementKey{object: object.Num, name: name}
	if element, ok := d.elements[key]; ok || object.Num >= d.firstNum || object.Num == d.blank {
		return element, nil
	}
	if d.lastRead.key != key {
		element, err := d.rows.Element(d.ctx, object.Num, name)
		if err != nil {
			return nil, storageError(err)
		}
		d.lastRead.key, d.lastRead.row = key, element
	}
	return d.lastRead.row, nil
}

// withDrafted returns some stored rows of an object's elements, and all that the draft has of it, by name.
func (d *draft) withDrafted(object *Object, stored []*Element) []*Element {
	all := slices.DeleteFunc(stored, func(e *Element) bool { return d.elements[elementKey{object: object.Num, name: e.Name}] != nil })
	for key, element := range d.elements {
		if key.object == object.Num {
			all = append(all, element)
		}
	}
	slices.SortFunc(all, func(a, b *Element) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

func (d *draft) note(key string) ([]byte, error) {
	if value, drafted := d.state[key]; drafted {
		return value, nil
	}
	entries, err := d.rows.State(d.ctx, key)
	return entries[key], storageError(err)
}

func (d *draft) handle(key string) (*handle.Record, error) {
	if record, ok := d.handles[key]; ok {
		return record, nil
	}
	return d.repo.handles.current(key, func() (*handle.Record, error) { return d.rows.Handle(d.ctx, key) })
}

// homed may lag behind another server, as resolution does, rather than cost every deposit a query.
func (d *draft) homed(prefix string) (bool, error) {
	if mark, ok := d.handles[prefix]; ok {
		return liveRecord(mark), nil
	}
	mark, err := d.repo.handles.get(prefix, func() (*handle.Record, error) { return d.rows.Handle(d.ctx, prefix) })
	return liveRecord(mark), err
}

func (d *draft) putObject(old, object *Object) {
	d.head.Objects += count(object.Live()) - count(old.Live())
	if before := valueOr(old); before.Creator == object.Creator {
		d.charge(object.Creator, object.Bytes-before.Bytes)
	} else {
		d.charge(before.Creator, -before.Bytes)
		d.charge(object.Creator, object.Bytes)
	}
	if old != nil && old == d.lastObject {
		// An undo would keep a copy of the object for each of a deposit's elements.
		d.objects[object.Key] = object
	} else {
		set(d, &d.objects, object.Key, object)
	}
	d.lastObject = object
}

// putElement writes an element of an object, which the caller then writes.
func (d *draft) putElement(object *Object, old, element *Element) error {
	kept, err := d.keep(object, old, element)
	grown := element.Size - valueOr(old).Size
	d.head.Elements += count(element.Live()) - count(old.Live())
	d.head.Bytes, object.Bytes = d.head.Bytes+grown, object.Bytes+grown
	if element.Live() && !old.Live() {
		set(d, &d.added, elementKey{object: object.Num, name: element.Name}, true)
	}
	if kept {
		old = nil // its blob is no garbage
	}
	d.putRow(old, element)
	return err
}

func (d *draft) putRow(old, row *Element) {
	if old != nil && old.Blob != "" && old.Blob != row.Blob {
		set(d, &d.garbage, old.Blob, d.now)
	}
	set(d, &d.elements, elementKey{object: row.Object, name: row.Name}, row)
}

func (d *draft) putHandle(key string, old *handle.Record, record handle.Record) {
	d.head.HandleLog = max(d.head.HandleLog+1, d.now)
	record.Seq = d.head.HandleLog
	if !record.Home {
		d.head.Handles += count(liveRecord(&record)) - count(liveRecord(old))
	}
	set(d, &d.handles, key, &record)
}

func (d *draft) nextID() int64 { return max(d.head.Log+1, d.now) }

func (d *draft) appendLog(t Transaction) {
	t.ID = d.nextID()
	d.head.Log = t.ID
	d.log = append(d.log, &t)
}

// logMark is a place in the draft's log.
type logMark struct {
	records int
	id      int64
}

func (d *draft) mark() logMark { return logMark{len(d.log), d.head.Log} }

// takeBack removes and returns the records that were logged since a mark.
func (d *draft) takeBack(since logMark) []Transaction {
	records := make([]Transaction, 0, len(d.log)-since.records)
	for _, t := range d.log[since.records:] {
		records = append(records, *t)
	}
	d.log, d.head.Log = d.log[:since.records], since.id
	return records
}

// batch returns what the store must write, or nil if that is nothing.
func (d *draft) batch() *Batch {
	h := &d.history
	if len(d.log)+len(d.objects)+len(d.elements)+len(d.handles)+len(d.state)+len(d.garbage)+len(d.audit)+
		len(h.Versions)+len(h.DroppedVersions)+len(h.Deltas)+len(h.DroppedDeltas)+len(h.DroppedLog) == 0 && d.expireAudit == 0 {
		return nil
	}
	batch := &Batch{
		Head: d.head, Log: d.log, Handles: d.handles, State: d.state, Garbage: d.garbage,
		Audit: d.audit, ExpireAudit: d.expireAudit, History: d.history,
		// Rows in key order fill the database's pages.
		Objects: slices.SortedFunc(maps.Values(d.objects), func(a, b *Object) int { return cmp.Compare(a.Num, b.Num) }),
	}
	for _, element := range d.elements {
		if element.Stamp == 0 && element.Deleted == 0 && len(element.Attributes) == 0 {
			batch.Purged = append(batch.Purged, element)
		} else {
			batch.Elements = append(batch.Elements, element)
		}
	}
	return batch
}

func count(is bool) int64 {
	if is {
		return 1
	}
	return 0
}
