package repo

import (
	"context"
	"fmt"

	"github.com/dorepo/dorepo/handle"
)

// maxStamp is the end of the year 9999. It leaves room for every later write to supersede one.
const maxStamp = 253402300799999

const maxTokenBytes = 64

// Changes are writes that were made on another server.
type Changes struct {
	Transactions []Incoming
	Handles      []*handle.Record // their Seq is ignored
	// State is stored in the same commit; it is the place for a cursor.
	State map[string][]byte
	// Unversioned says that no versions of them will follow, so that they are made here.
	Unversioned bool
}

// Incoming is a transaction of another server. Its ID is ignored. A zero
// Created or Modified is derived from Stamp.
type Incoming struct {
	Transaction
	// Content is the bytes of an UpdateElement, from an Upload that is still open.
	Content *Content
}

// Merge applies changes in one commit, keeping whichever write has the later
// stamp. Those that change something enter this repository's logs. Order and
// repetition make no difference to the result. No handle is registered for a
// new object: it is expected among the Handles, sooner or later.
//
// Where an object is in the midst of a large change, what precedes its
// transaction is committed first. Handles and State are in the last commit.
func (r *Repository) Merge(ctx context.Context, changes Changes) error {
	transactions := make([]Transaction, len(changes.Transactions))
	for i, incoming := range changes.Transactions {
		t, err := r.checkIncoming(incoming)
		if err != nil {
			return fmt.Errorf("%s of %q: %w", incoming.Kind, incoming.ObjectID, err)
		}
		transactions[i] = t
	}
	apply := (*draft).applyTo
	if changes.Unversioned && r.KeepsVersions() {
		apply = (*draft).applyForeign
		if err := r.describeAll(ctx, transactions); err != nil {
			return err
		}
	}
	for done := 0; ; {
		var busy *Object
		err := r.commit(ctx, func(d *draft) (err error) {
			for ; done < len(transactions); done++ {
				if busy, err = d.object(transactions[done].ObjectID); err != nil || busy != nil && busy.Settling {
					return err
				}
				if err := apply(d, busy, transactions[done], changes.Transactions[done].Content); err != nil {
					return err
				}
			}
			for _, record := range changes.Handles {
				if err := d.mergeHandle(record); err != nil {
					return err
				}
			}
			for key, value := range changes.State {
				set(d, &d.state, key, value)
			}
			return nil
		})
		if err != nil {
			return err
		} else if done == len(transactions) {
			return r.settleDeleted(ctx, transactions)
		}
		if err := r.settle(ctx, busy.Num); err != nil {
			return err
		}
	}
}

func (r *Repository) settleDeleted(ctx context.Context, merged []Transaction) error {
	for _, t := range merged {
		if t.Kind != DeleteObject {
			continue
		}
		object, err := r.Lookup(ctx, t.ObjectID)
		if err == nil && object != nil {
			err = r.await(ctx, object)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkStamp(stamp int64) error {
	if stamp <= 0 || stamp > maxStamp {
		return fmt.Errorf("%w: %d is not a time in milliseconds", ErrInvalid, stamp)
	}
	return nil
}

// checkIncoming returns the transaction without the fields that its kind does not have.
func (r *Repository) checkIncoming(incoming Incoming) (t Transaction, err error) {
	t = Transaction{Kind: incoming.Kind, ObjectID: incoming.ObjectID, Stamp: incoming.Stamp}
	if err := r.checkID(t.ObjectID); err != nil {
		return t, err
	}
	if err := checkStamp(t.Stamp); err != nil {
		return t, err
	}
	t.Actor, t.Change = clipped(incoming.Actor, handle.MaxNameBytes), clipped(incoming.Change, maxTokenBytes)
	t.Message, t.ChangeSize = clipped(incoming.Message, maxMessageBytes), max(incoming.ChangeSize, 0)
	switch t.Kind {
	case AddObject:
		t.Creator, t.Created = incoming.Creator, incoming.Created
		if t.Creator != "" {
			err = checkName("creator", t.Creator, handle.MaxNameBytes)
		}
	case DeleteObject:
	case UpdateElement, DeleteElement:
		t.Element, err = incoming.Element, r.CheckElementName(incoming.Element)
		if t.Kind == UpdateElement && err == nil {
			t.Created, t.Modified, err = incoming.Created, incoming.Modified, incoming.checkContent()
		}
	case UpdateAttribute, DeleteAttribute:
		t.Element = incoming.Element
		if t.Attributes, err = r.settable(incoming.Attributes); err == nil && t.Element != "" {
			err = r.CheckElementName(t.Element)
		}
	default:
		err = fmt.Errorf("%w: unknown kind of transaction", ErrInvalid)
	}
	return t, err
}

// clipped makes another server's remark fit, rather than refuse its write.
func clipped(text string, limit int) string { return asStorable(text[:min(len(text), limit)]) }

func (i *Incoming) checkContent() error {
	switch {
	case i.Content == nil:
		return fmt.Errorf("%w: the bytes of %q were not given", ErrInvalid, i.Element)
	case i.SHA256 != "" && i.SHA256 != i.Content.SHA256:
		return fmt.Errorf("%w: the bytes of %q do not match the SHA-256 that came with them", ErrInvalid, i.Element)
	}
	return nil
}

// Wants reports whether an UpdateElement of another server could change this
// repository, and so whether its bytes are worth fetching. Without a SHA256, a
// stamp equal to the stored one is taken for the same write.
func (r *Repository) Wants(ctx context.Context, t *Transaction) (bool, error) {
	object, err := r.Lookup(ctx, t.ObjectID)
	if err != nil || object == nil {
		return err == nil, err
	}
	element, err := r.elementRow(ctx, object, t.Element)
	if err != nil || t.Stamp <= object.Deleted {
		return false, err
	}
	return element == nil || t.Stamp > element.Deleted && element.losesTo(t), nil
}
