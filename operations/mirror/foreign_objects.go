package mirror

import (
	"context"
	"errors"
	"iter"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/repo"
)

const (
	// kindComment is a record of CNRI's that changes nothing. What its server has pulled is logged as one.
	kindComment repo.Kind = "comment"
	// orderSlack is how far a change's time may precede its place in CNRI's log and still have been made there.
	orderSlack = 10_000
)

// foreignPull is a pull that makes up for what CNRI's log leaves out.
type foreignPull struct {
	pull
	remote *remote
	node   *Node
}

func (s *foreignPull) changes(ctx context.Context, at *cursor) iter.Seq2[repo.Transaction, error] {
	return func(yield func(repo.Transaction, error) bool) {
		var stored elementID // the last to get bytes, which need not have been applied yet
		for t, err := range s.remote.changes(ctx, at) {
			if err == nil {
				s.adapt(&t)
			}
			id := elementID{t.ObjectID, t.Element}
			if err == nil && s.remote.plain && t.Kind == repo.UpdateAttribute && t.Element != "" && id != stored {
				var absent bool
				if absent, err = s.node.lacks(ctx, &t); absent {
					// Setting an attribute creates the element, with no record. The lower ID keeps the cursor short of t.
					made := repo.Transaction{ID: t.ID - 1, Kind: repo.UpdateElement, ObjectID: t.ObjectID, Element: t.Element, Stamp: t.Stamp}
					if !yield(made, nil) {
						return
					}
				}
			}
			if !yield(t, err) || err != nil {
				return
			}
			if t.Kind == repo.UpdateElement {
				stored = id
			} else if t.Kind != repo.UpdateAttribute {
				stored = elementID{}
			}
		}
	}
}

func (s *foreignPull) adapt(t *repo.Transaction) {
	t.Kind = repo.Kind(strings.ToLower(string(t.Kind)))
	if t.Kind == repo.DeleteObject && s.node.isOwn(t.ObjectID) {
		s.node.options.Log.Warn().Str("object", t.ObjectID).Msg("kept this server's own object, which the followed repository deleted")
		t.Kind = kindComment
	}
	// CNRI gives some records the clock's time and others none, and its IDs run
	// ahead of the clock in a burst. Only the IDs are sure to be in order.
	if s.remote.plain && t.Stamp < t.ID && t.ID-t.Stamp < orderSlack {
		t.Stamp = t.ID
	}
}

// isOwn reports whether a handle or object is one that this server cannot do without.
func (n *Node) isOwn(name string) bool {
	for _, own := range n.options.Roster.Handles() {
		if n.repo.Case().Equal(own, name) {
			return true
		}
	}
	return false
}

// lacks reports whether the element that t names does not exist here.
func (n *Node) lacks(ctx context.Context, t *repo.Transaction) (bool, error) {
	object, err := n.repo.Lookup(ctx, t.ObjectID)
	if err != nil || object == nil {
		return err == nil, err
	}
	_, err = n.repo.Element(ctx, object, t.Element)
	if errors.Is(err, repo.ErrNoElement) {
		return true, nil
	}
	return false, err
}

// describeElement gives t the size and times of an element whose server does not
// announce them. CNRI's ends a read that fails as it ends one that is complete.
func (r *remote) describeElement(ctx context.Context, t *repo.Transaction) error {
	attributes, err := r.client.Attributes(ctx, t.ObjectID, t.Element)
	if err != nil {
		return err
	}
	number := func(key string) int64 {
		n, _ := strconv.ParseInt(attributes[key], 10, 64) // what is absent is 0
		return max(n, 0)
	}
	t.Details = repo.Details{Size: number(repo.AttributeSize), Created: number(repo.AttributeCreated), Modified: number(repo.AttributeModified)}
	return nil
}

// deliver also copies the attributes of what is new: those that came in a zip have no record.
func (s *foreignPull) deliver(ctx context.Context, records []repo.Transaction, allowed allowance, notes outcome) error {
	var left []error
	err := s.pull.deliver(ctx, records, allowed, func(unapplied []error) (map[string][]byte, error) {
		left = unapplied
		_, err := notes(left)
		return nil, err
	})
	if err != nil {
		return err
	}
	var fresh []int
	for i, t := range records {
		if left[i] == nil && (t.Kind == repo.AddObject || t.Kind == repo.UpdateElement) {
			fresh = append(fresh, i)
		}
	}
	sideBySide(fresh, left, func(i int) error {
		t := &records[i]
		// The object's are read again with each element, since its own record precedes them.
		err := s.copyAttributes(ctx, t.ObjectID, "")
		if err == nil && t.Element != "" {
			err = s.copyAttributes(ctx, t.ObjectID, t.Element)
		}
		if isGone(err) {
			return nil
		}
		return err
	})
	return s.merge(ctx, nil, left, notes)
}

// copyAttributes gives them the earliest stamp that will do, so that every logged change outranks them.
func (s *foreignPull) copyAttributes(ctx context.Context, id, name string) error {
	object, err := s.repo.Object(ctx, id)
	if err != nil {
		return err
	}
	t := repo.Transaction{Kind: repo.UpdateAttribute, ObjectID: id, Element: name, Stamp: object.Deleted + 1}
	if name != "" {
		element, err := s.repo.Element(ctx, object, name)
		if err != nil {
			return err
		}
		t.Stamp = max(t.Stamp, element.Deleted+1)
	}
	if t.Attributes, err = s.remote.client.Attributes(ctx, id, name); err != nil {
		return err
	}
	return s.repo.Merge(ctx, repo.Changes{Transactions: []repo.Incoming{{Transaction: t}}})
}
