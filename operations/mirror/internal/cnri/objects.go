package cnri

import (
	"context"
	"errors"
	"iter"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
)

const (
	// Comment is a record that changes nothing. What CNRI's server has pulled is logged as one.
	Comment repo.Kind = "comment"
	// orderSlack is how far a change's time may precede its place in the log and still have been made there.
	orderSlack = 10_000
)

// Mend returns a log with its gaps filled. Once the log is open, plain says whether it is CNRI's own, and not dorepo's.
func (l *Local) Mend(ctx context.Context, log iter.Seq2[repo.Transaction, error], plain *bool) iter.Seq2[repo.Transaction, error] {
	return func(yield func(repo.Transaction, error) bool) {
		var stored [2]string // the last element to get bytes, which need not have been applied yet
		for t, err := range log {
			if err == nil {
				l.adapt(&t, *plain)
			}
			id := [2]string{t.ObjectID, t.Element}
			var made *repo.Transaction
			switch {
			case err != nil || !*plain:
			case t.Element != "" && SetsDate(&t):
				made = storing(&t) // here the times come with the bytes
			case id != stored:
				made, err = Implied(ctx, l.Repo, &t)
			}
			if made != nil && !yield(*made, nil) || !yield(t, err) || err != nil {
				return
			}
			if t.Kind == repo.UpdateElement {
				stored = id
			} else if t.Kind != repo.UpdateAttribute {
				stored = [2]string{}
			}
		}
	}
}

func (l *Local) adapt(t *repo.Transaction, plain bool) {
	t.Kind = repo.Kind(strings.ToLower(string(t.Kind)))
	if t.Kind == repo.DeleteObject && l.isOwn(t.ObjectID) {
		l.Log.Warn().Str("object", t.ObjectID).Msg("kept this server's own object, which the followed repository deleted")
		t.Kind = Comment
	}
	// CNRI gives some records the clock's time and others none, and its IDs run
	// ahead of the clock in a burst. Only the IDs are sure to be in order.
	if plain && t.Stamp < t.ID && t.ID-t.Stamp < orderSlack {
		t.Stamp = t.ID
	}
}

// Implied returns the record that CNRI's server leaves out when setting an
// attribute creates an element, or nil.
func Implied(ctx context.Context, r *repo.Repository, t *repo.Transaction) (*repo.Transaction, error) {
	if t.Kind != repo.UpdateAttribute || t.Element == "" {
		return nil, nil
	}
	object, err := r.Lookup(ctx, t.ObjectID)
	if err == nil && object != nil {
		_, err = r.Element(ctx, object, t.Element)
	}
	if object == nil && err == nil || errors.Is(err, repo.ErrNoElement) {
		return storing(t), nil
	}
	return nil, err
}

// storing returns a record of the bytes of t's element. Its lower ID keeps a cursor short of t.
func storing(t *repo.Transaction) *repo.Transaction {
	return &repo.Transaction{ID: t.ID - 1, Kind: repo.UpdateElement, ObjectID: t.ObjectID, Element: t.Element, Stamp: t.Stamp}
}

// SetsDate reports whether t sets a time that is an ordinary attribute on CNRI's server, and not here.
func SetsDate(t *repo.Transaction) bool {
	return t.Kind == repo.UpdateAttribute && t.Attributes[repo.AttributeCreated]+t.Attributes[repo.AttributeModified] != ""
}

// number is 0 for an attribute that is absent or no number.
func number(attributes map[string]string, key string) int64 {
	n, err := strconv.ParseInt(attributes[key], 10, 64)
	if err != nil {
		return 0
	}
	return n
}

func details(attributes map[string]string) repo.Details {
	return repo.Details{
		Size:    max(number(attributes, repo.AttributeSize), 0),
		Created: number(attributes, repo.AttributeCreated), Modified: number(attributes, repo.AttributeModified),
	}
}

// redate returns the record that gives an object the date of creation among attributes, if it has another.
func (l *Local) redate(object *repo.Object, attributes map[string]string) []repo.Incoming {
	created := number(attributes, repo.AttributeCreated)
	if created == 0 || created == object.Created || l.isOwn(object.ID) {
		return nil
	}
	return []repo.Incoming{{Transaction: repo.Transaction{
		Kind: repo.AddObject, ObjectID: object.ID, Stamp: object.Added + 1, Details: repo.Details{Creator: object.Creator, Created: created},
	}}}
}

// Describe gives t the size and times of an element or new object, whose server does not
// announce them. CNRI's ends a read that fails as it ends one that is complete.
func Describe(ctx context.Context, from *client.Client, t *repo.Transaction) error {
	attributes, err := from.Attributes(ctx, t.ObjectID, t.Element)
	if err != nil {
		return err
	}
	t.Details = details(attributes)
	return nil
}

// CopyAttributes copies those of an object or element, since what came in a zip has no record.
// They get the earliest stamp that will do, so that every logged change outranks them.
func (l *Local) CopyAttributes(ctx context.Context, from *client.Client, id, name string) error {
	object, err := l.Repo.Object(ctx, id)
	if err != nil {
		return err
	}
	t := repo.Transaction{Kind: repo.UpdateAttribute, ObjectID: id, Element: name, Stamp: object.Deleted + 1}
	if name != "" {
		element, err := l.Repo.Element(ctx, object, name)
		if err != nil {
			return err
		}
		t.Stamp = max(t.Stamp, element.Deleted+1)
	}
	if t.Attributes, err = from.Attributes(ctx, id, name); err != nil {
		return err
	}
	records := []repo.Incoming{{Transaction: t}}
	if name == "" {
		records = append(records, l.redate(object, t.Attributes)...)
	}
	return l.Repo.Merge(ctx, repo.Changes{Transactions: records, Unversioned: true})
}
