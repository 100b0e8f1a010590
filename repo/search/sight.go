package search

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

// View is what a caller may see of one object.
type View interface {
	Visible() bool
	SeesAttributes() bool
	SeesElement(name string) bool
}

// Viewer is a caller whose rights limit what it finds.
type Viewer struct {
	// Name tells it from other callers, so that it cannot keep them all waiting.
	Name string
	// View applies the present rules. Objects with the same creator and the same
	// rights element must get the same view, unless their Key is among Special.
	View    func(context.Context, *repo.Object) (View, error)
	Special []string
}

const (
	// maxViews bounds each of a search's caches of views.
	maxViews = 4096
	// maxUnindexed is how much of the log a search reads to learn whose rules have changed.
	maxUnindexed = 20_000
)

// encodeOwner makes an entry's Owner, given the SHA-256 of the object's rules.
func encodeOwner(object *repo.Object, rules string) []byte {
	owner := appendText(binary.AppendVarint(nil, object.Added), object.Key)
	return append(owner, classOf(object, rules)...)
}

// classOf is the same for objects that every caller has the same view of.
func classOf(object *repo.Object, rules string) string { return rules + " " + object.Creator }

func decodeOwner(owner []byte) (added int64, key, class []byte) {
	added, size := binary.Varint(owner)
	key, class = cutText(owner[max(size, 0):])
	return added, key, class
}

// view is a View that is visible; nil stands for one that is not.
type view struct {
	seesAttributes bool
	seesElement    func(name string) bool
}

var fullView = &view{true, func(string) bool { return true }}

// sight applies a caller's rights during one search. It asks the viewer once
// for each class of objects, and for each object whose class the index may have wrong.
type sight struct {
	engine   *Engine
	viewer   *Viewer
	position Position

	byClass  map[string]*view
	byObject map[int64]*view
	// changed holds the keys of objects whose class may have changed since position; nil until it is needed.
	changed    map[string]bool
	allChanged bool
}

func newSight(engine *Engine, viewer *Viewer, position Position) *sight {
	return &sight{engine: engine, viewer: viewer, position: position, byClass: map[string]*view{}, byObject: map[int64]*view{}}
}

func (s *sight) of(ctx context.Context, entry *Entry) (*view, error) {
	if s.viewer == nil {
		return fullView, nil
	}
	if known, ok := s.byObject[entry.Object]; ok {
		return known, nil
	}
	added, key, class := decodeOwner(entry.Owner)
	if known, ok := s.byClass[string(class)]; ok && !slices.Contains(s.viewer.Special, string(key)) {
		if err := s.readChanges(ctx); err != nil {
			return nil, err
		}
		if !s.allChanged && !s.changed[string(key)] {
			return known, nil
		}
	}
	object, err := s.engine.object(ctx, entry.Object)
	// The rules of an object that was made anew say nothing of what it used to hold.
	if err != nil || object == nil || object.Added != added {
		return nil, err
	}
	v, err := s.ask(ctx, object)
	remember(s.byObject, entry.Object, v)
	return v, err
}

func (s *sight) ask(ctx context.Context, object *repo.Object) (v *view, err error) {
	before, err := s.class(ctx, object)
	if err != nil {
		return nil, err
	}
	asked, err := s.viewer.View(ctx, object)
	if err != nil {
		return nil, err
	}
	if asked.Visible() {
		v = &view{asked.SeesAttributes(), asked.SeesElement}
	}
	after, err := s.class(ctx, object)
	if err != nil {
		return nil, err
	}
	if before == after && !slices.Contains(s.viewer.Special, object.Key) {
		remember(s.byClass, after, v)
	}
	return v, nil
}

func (s *sight) class(ctx context.Context, object *repo.Object) (string, error) {
	rules, err := s.engine.repo.InternalBrief(ctx, object.ID, rights.ObjectElement)
	if rules == nil {
		return classOf(object, ""), err
	}
	return classOf(object, rules.SHA256), err
}

func remember[K comparable](views map[K]*view, key K, v *view) {
	if len(views) >= maxViews {
		clear(views)
	}
	views[key] = v
}

func (s *sight) readChanges(ctx context.Context) error {
	if s.changed != nil {
		return nil
	}
	s.changed = map[string]bool{}
	read := 0
	for t, err := range s.engine.repo.Transactions(ctx, s.position.Log) {
		if read++; err != nil || read > maxUnindexed {
			s.allChanged = true
			return err
		}
		if t.Kind == repo.AddObject || t.Kind == repo.DeleteObject || t.Element == rights.ObjectElement {
			s.changed[s.engine.repo.Case().Key(t.ObjectID)] = true
		}
	}
	return nil
}
