package mirror

import (
	"context"
	"errors"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

// revivals are a source's answer to deletions: a batch of the writes that undo those which it lacks.
type revivals struct {
	Records []repo.Transaction `json:"records,omitempty"`
	Handles []handleRecord     `json:"handles,omitempty"`
	// Rest is what the batch had no room to answer.
	Rest deletions `json:"rest"`

	encoded int
	weight  int64
}

func (r *revivals) full() bool {
	return len(r.Records) >= batchRecords || r.encoded >= reviewBytes || r.weight >= batchBytes
}

// identity tells an object from another that was created under its ID.
type identity struct {
	Creator string `json:"creator"`
	Created int64  `json:"created"`
	Rules   string `json:"rules"` // a hash of its internal elements
}

// mayHold reports whether the elements of other would be open to nobody new in this object.
func (i *identity) mayHold(other *identity) bool {
	return i.Creator == other.Creator && (i.Created == other.Created || i.Rules == other.Rules)
}

func (n *Node) identify(ctx context.Context, object *repo.Object) (*identity, error) {
	elements, err := n.internalElements(ctx, object)
	hashes := map[string]string{}
	for _, element := range elements {
		hashes[element.Name] = element.SHA256
	}
	return &identity{Creator: object.Creator, Created: object.Created, Rules: tokenHash(string(encode(hashes)))}, err
}

func (n *Node) internalElements(ctx context.Context, object *repo.Object) (internal []*repo.Element, err error) {
	for element, err := range n.repo.Elements(ctx, object, "internal.") {
		if err != nil || !repo.IsInternal(element.Name) {
			return internal, err
		}
		internal = append(internal, element)
	}
	return internal, nil
}

func (n *Node) serveRevivals(ctx context.Context, _ *operations.Task, d deletions) (revivals, error) {
	return n.listRevivals(ctx, d)
}

func (n *Node) listRevivals(ctx context.Context, d deletions) (revivals, error) {
	peers, err := n.peers(ctx)
	if err != nil {
		return revivals{}, err
	}
	for _, p := range peers {
		if p.isSource || p.Writable {
			// That peer gives the deletions back, and they would then be too old to undo a revival.
			return revivals{}, nil
		}
	}
	r := revivals{Rest: d}
	for len(r.Rest.Records) > 0 && !r.full() {
		if r.Rest.After, err = n.undo(ctx, &r, &r.Rest.Records[0], r.Rest.After); err != nil {
			return r, err
		} else if r.Rest.After == "" {
			r.Rest.Records = r.Rest.Records[1:]
		}
	}
	for ; len(r.Rest.Handles) > 0 && !r.full(); r.Rest.Handles = r.Rest.Handles[1:] {
		if err := n.undoHandle(ctx, &r, r.Rest.Handles[0]); err != nil {
			return r, err
		}
	}
	return r, nil
}

// undo adds what a deletion voids here. If the batch fills up first, it returns the last element that it dealt with.
func (n *Node) undo(ctx context.Context, r *revivals, d *deletion, after string) (reached string, err error) {
	deletion := &d.Transaction
	object, err := n.repo.Lookup(ctx, deletion.ObjectID)
	if err != nil || !object.Live() || object.Deleted >= deletion.Stamp {
		return "", err
	}
	own, err := n.identify(ctx, object)
	switch {
	case err != nil:
		return "", err
	case d.Occupant != nil && !d.Occupant.mayHold(own):
		n.options.Log.Warn().Str("object", object.ID).Msg("a mirror has another object under this ID, with another creator or other rules, and keeps it")
		return "", nil
	case deletion.Kind == repo.DeleteObject:
		return n.undoObject(ctx, r, deletion, object, after)
	case deletion.Element == "":
		r.addAttributes(deletion, "", object.Attributes)
		return "", nil
	}
	element, err := n.repo.Element(ctx, object, deletion.Element)
	switch {
	case isGone(err):
		return "", nil
	case err != nil:
		return "", err
	case deletion.Kind == repo.DeleteElement:
		r.addElement(deletion, element)
	default:
		r.addAttributes(deletion, element.Name, element.Attributes)
	}
	return "", nil
}

func (n *Node) undoObject(ctx context.Context, r *revivals, deletion *repo.Transaction, object *repo.Object, after string) (reached string, err error) {
	if after == "" {
		// The rules go first, so that the object is never seen without them.
		rules, err := n.internalElements(ctx, object)
		if err != nil {
			return "", err
		}
		for _, element := range rules {
			r.addElement(deletion, element)
		}
		r.add(deletion, repo.Transaction{
			Kind: repo.AddObject, Stamp: object.Added, Details: repo.Details{Creator: object.Creator, Created: object.Created},
		})
		r.addAttributes(deletion, "", object.Attributes)
	}
	for element, err := range n.repo.Elements(ctx, object, after) {
		if err != nil {
			return "", err
		}
		// The rules come again, and change nothing.
		if r.addElement(deletion, element); r.full() {
			return element.Name, nil
		}
	}
	return "", nil
}

func (r *revivals) add(deletion *repo.Transaction, t repo.Transaction) {
	t.ObjectID, t.Stamp = deletion.ObjectID, max(t.Stamp, deletion.Stamp+1)
	r.Records, r.encoded, r.weight = append(r.Records, t), r.encoded+len(encode(t)), r.weight+weight(&t)
}

// addElement leaves later bytes to their own record, but not later rules, which that might bring too late.
func (r *revivals) addElement(deletion *repo.Transaction, e *repo.Element) {
	if e.Stamp <= deletion.Stamp || repo.IsInternal(e.Name) && deletion.Kind == repo.DeleteObject {
		r.add(deletion, repo.Transaction{
			Kind: repo.UpdateElement, Element: e.Name, Stamp: e.Stamp,
			Details: repo.Details{Created: e.Created, Modified: e.Modified, Size: e.Size, SHA256: e.SHA256},
		})
	}
	r.addAttributes(deletion, e.Name, e.Attributes)
}

func (r *revivals) addAttributes(deletion *repo.Transaction, element string, attributes repo.Attributes) {
	for key, attribute := range attributes {
		_, named := deletion.Attributes[key]
		if !attribute.Deleted && attribute.Stamp <= deletion.Stamp && (named || deletion.Kind != repo.DeleteAttribute) {
			r.add(deletion, repo.Transaction{
				Kind: repo.UpdateAttribute, Element: element, Details: repo.Details{Attributes: map[string]string{key: attribute.Value}},
			})
		}
	}
}

func (n *Node) undoHandle(ctx context.Context, r *revivals, deletion handleRecord) error {
	record := &handle.Record{Name: deletion.Name, Home: true}
	var err error
	if deletion.Home {
		if homed, err := n.repo.Handles().Homed(ctx, deletion.Name); err != nil || !homed {
			return err
		}
	} else if record, err = n.repo.Handles().Get(ctx, deletion.Name); errors.Is(err, handle.ErrNotFound) {
		return nil
	}
	if err != nil || record.Stamp > deletion.Stamp {
		return err
	}
	revived := portable(record)
	revived.Stamp = deletion.Stamp + 1
	r.Handles, r.encoded = append(r.Handles, revived), r.encoded+len(encode(revived))
	return nil
}
