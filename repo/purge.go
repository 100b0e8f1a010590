package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"
)

// erasingState is set from when a purge has left no row that names its content, until the stores hold none of it either.
const erasingState = "local/erasing"

// Purge says what to erase for good.
type Purge struct {
	// Object may be live or deleted. It is deleted, with every object that has had its ID.
	Object *Object
	// Element, if set, narrows the purge to that element's past. What it holds now stays.
	Element string
	// Shallow removes only an object's versions, and leaves the log alone and the bytes to the sweeper.
	Shallow        bool
	Actor, Message string
}

// Purge removes content from history, the log and the audit, and leaves a Version that records it.
// AwaitErasure then waits until its bytes are gone too. If it is interrupted, Maintain finishes it.
func (r *Repository) Purge(ctx context.Context, purge Purge) error {
	if r.history == (noHistory{}) {
		return errNoHistory
	}
	v := Version{Kind: Purged, ObjectID: purge.Object.ID, Actor: purge.Actor, Message: purge.Message, Element: purge.Element, Object: purge.Object.Num}
	if purge.Shallow {
		v.Kind = Forgotten
	}
	if err := cmp.Or(checkMessage(v.Message), r.checkPurgedElement(ctx, &purge)); err != nil {
		return err
	}
	for try := 1; ; try++ {
		err := r.commit(ctx, func(d *draft) error { return d.purge(v) })
		if busy, ok := errors.AsType[*settlingError](err); ok && try < maxTries {
			err = r.settle(ctx, busy.object)
		} else if err == nil {
			return r.tidy(ctx, v.ObjectID)
		}
		if err != nil {
			return err
		}
	}
}

// checkPurgedElement keeps a mistyped name from passing for a purge.
func (r *Repository) checkPurgedElement(ctx context.Context, purge *Purge) error {
	if purge.Element == "" {
		return nil
	} else if err := r.CheckElementName(purge.Element); err != nil {
		return err
	} else if purge.Shallow {
		return fmt.Errorf("%w: an element is purged wholly or not at all", ErrInvalid)
	}
	delta, err := firstOf(r.history.DeltasBefore(ctx, &Delta{Object: purge.Object.Num, Name: purge.Element, Version: math.MaxInt64}, 1))
	if err != nil || delta != nil {
		return err
	}
	for t, err := range r.ObjectTransactions(ctx, purge.Object.ID, 0) {
		if err != nil || t.Element == purge.Element {
			return err
		}
	}
	return fmt.Errorf("%w: %q has never had one named %q", ErrNoElement, purge.Object.ID, purge.Element)
}

func (d *draft) purge(v Version) error {
	object, err := d.object(v.ObjectID)
	if err != nil {
		return err
	}
	latest, err := firstOf(historyOf(d.rows).VersionsBefore(d.ctx, &Version{Object: v.Object, Time: math.MaxInt64}, 1))
	if err != nil {
		return err
	}
	v.Creator, v.Created, v.Time = object.Creator, object.Created, d.stampAfter(max(object.Modified, object.VersionTime, valueOr(latest).Time))
	if v.Element != "" {
		if object.Settling {
			return &settlingError{object.Num}
		}
		element, err := d.element(object, v.Element)
		if err != nil {
			return err
		} else if object.Live() && element.Live() {
			v.Spared = deltaOf(element, Added).state()
		}
	}
	// Later versions must be later than the purge, or it would reach them.
	timed := *object
	timed.VersionTime, v.Hash = v.Time, v.hash("")
	d.putObject(object, &timed)
	return d.completeVersion(&v, &timed)
}

// purges are the records of an object's purges.
type purges []*Version

// purgesSince returns those that could reach a version.
func purgesSince(ctx context.Context, history HistoryReader, v *Version) (found purges, err error) {
	page := func(ctx context.Context, after *Version, limit int) ([]*Version, error) {
		return history.Versions(ctx, after, 0, limit)
	}
	for later, err := range only((*Version).IsPurge, paged(ctx, &Version{Object: v.Object, Time: v.Time}, page, itself)) {
		if err != nil {
			return nil, err
		}
		found = append(found, later)
	}
	return found, nil
}

// cover reports whether a whole version is purged.
func (p purges) cover(v *Version) bool {
	return !v.IsPurge() && slices.ContainsFunc(p, func(purge *Version) bool { return purge.Element == "" && v.Time <= purge.Time })
}

// erase returns what the purges leave of one of a version's deltas.
func (p purges) erase(v *Version, delta *Delta) *Delta {
	for _, purge := range p {
		if purge.Element == delta.Name && delta.Name != "" && v.Time <= purge.Time && delta.element() != nil && delta.state() != purge.Spared {
			return &Delta{Name: delta.Name, Effect: Erased, Digest: delta.digest(), Object: delta.Object, Version: delta.Version, Position: delta.Position}
		}
	}
	return delta
}

// eraseTraces removes what the log, the audit and the stages hold of purged content.
func (r *Repository) eraseTraces(ctx context.Context, object *Object, all purges) error {
	for _, purge := range all {
		if purge.Kind != Purged {
			continue
		}
		err := inSteps(ctx, r, only(func(t *Transaction) bool {
			return t.Stamp <= purge.Time && (purge.Element == "" || t.Element == purge.Element)
		},
			r.ObjectTransactions(ctx, object.ID, 0)), func(t *Transaction) int64 { return rowsOf(attributeBytes(t.Attributes, nil)) }, (*draft).eraseRecord)
		if err := cmp.Or(err, r.eraseAudit(ctx, object.ID), r.dropStagesOf(ctx, object)); err != nil {
			return err
		}
	}
	return nil
}

// eraseRecord leaves of a record only what a new mirror needs: what still holds.
func (d *draft) eraseRecord(t *Transaction) error {
	object, err := d.object(t.ObjectID)
	if err != nil || t.Kind == DeleteObject && t.Stamp == object.Deleted {
		return err
	}
	element, err := d.element(object, t.Element)
	if err != nil {
		return err
	}
	left, now := *t, valueOr(element)
	left.Attributes = maps.Clone(t.Attributes)
	maps.DeleteFunc(left.Attributes, func(key, _ string) bool { return now.Attributes[key].Stamp != t.Stamp })
	holds := t.Stamp > object.Deleted && (len(left.Attributes) > 0 ||
		t.Kind == UpdateElement && t.Stamp == now.Stamp && t.SHA256 == now.SHA256 || t.Kind == DeleteElement && t.Stamp == now.Deleted)
	if !holds && t.ID != d.head.Log {
		d.history.DroppedLog = append(d.history.DroppedLog, t.ID)
	} else if !holds || len(left.Attributes) < len(t.Attributes) {
		// The log's last record stays, since cursors are checked against it.
		d.history.DroppedLog, d.log = append(d.history.DroppedLog, t.ID), append(d.log, &left)
	}
	return nil
}

// Operations of the repository whose streams may hold any object's content: reading the log, pushing, reading the audit, and searching.
var operationsOnAll = []string{"1037/44", "1037/47", "1037/12", "1037/search", "dorepo/mirror-revivals"}

// Operations that bring a new object's content. They are recorded as the repository's, since the object has no ID yet.
var deposits = []string{createOperation, "dorepo/change", "dorepo/stage"}

const createOperation = "1037/1"

// mayHold reports whether a record that one of eraseAudit's filters has found could hold an object's content.
func (r *Repository) mayHold(record *AuditRecord, id string) bool {
	operation, info := strings.ToLower(record.Operation), string(record.Info)
	if r.options.Case.Equal(record.Object, id) || !slices.Contains(deposits, operation) {
		return true
	}
	if _, rest, found := strings.Cut(info, "&created="); found {
		escaped, _, _ := strings.Cut(rest, "&")
		created, err := url.PathUnescape(escaped)
		return err != nil || r.options.Case.Equal(created, id)
	}
	// Nothing says what a failed deposit was of, or what bytes were staged for.
	return operation == createOperation || strings.Contains(strings.ToLower(info), "&params.create=")
}

// eraseAudit leaves of the audit records that could hold an object's content only who did what, and when.
func (r *Repository) eraseAudit(ctx context.Context, id string) error {
	// Not the purge's time: a mirror serves the content until the purge arrives.
	until := r.now()
	filters := []AuditFilter{{Object: id, End: until}}
	for _, operation := range slices.Concat(operationsOnAll, deposits) {
		filters = append(filters, AuditFilter{Operation: operation, End: until})
	}
	for _, filter := range filters {
		holding := only(func(record *AuditRecord) bool { return r.mayHold(record, id) }, r.AuditRecords(ctx, filter))
		err := inSteps(ctx, r, holding, func(record *AuditRecord) int64 {
			return rowsOf(len(record.Info) + len(record.Input.Data) + len(record.Output.Data))
		}, func(d *draft, old *AuditRecord) error {
			d.audit = append(d.audit, &AuditRecord{
				ID: old.ID, Time: old.Time, Caller: old.Caller, Object: old.Object, Operation: old.Operation, Info: []byte("do:purged=1\n"),
			})
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// erasers are what else holds copies of content.
type erasers struct {
	mu   sync.Mutex
	each []func(context.Context) error
}

// AfterPurge adds a step to the erasure that follows every Purge, for whoever keeps copies of content, as an index does.
func (r *Repository) AfterPurge(erase func(context.Context) error) {
	r.erasers.mu.Lock()
	defer r.erasers.mu.Unlock()
	r.erasers.each = append(r.erasers.each, erase)
}

// compacter is a Store that can overwrite what its removed rows have left in its files.
type compacter interface {
	Compact(ctx context.Context) error
}

// AwaitErasure returns once the stores hold nothing of what has been purged. That takes
// two sweeps, and waits for the uploads and backups that are in progress. It goes on if ctx ends.
func (r *Repository) AwaitErasure(ctx context.Context) error {
	for {
		if note, err := r.State(ctx, erasingState); err != nil || note == nil {
			return err
		}
		if err := r.once(ctx, erasingState, r.erase); err != nil {
			return err
		}
	}
}

// erase cannot know which unnamed blobs held purged content, so it removes them all.
func (r *Repository) erase(ctx context.Context) error {
	note, err := r.State(ctx, erasingState)
	if err != nil || note == nil {
		return err
	}
	r.erasers.mu.Lock()
	steps := slices.Clone(r.erasers.each)
	r.erasers.mu.Unlock()
	if store, ok := r.store.(compacter); ok {
		steps = append(steps, store.Compact)
	}
	// On a full disk these fail, and can be repeated only once the blobs have gone.
	var unfinished error
	for _, step := range steps {
		unfinished = cmp.Or(unfinished, step(ctx))
	}
	if _, err := r.sweep(ctx, inUse{}); err != nil {
		return err
	}
	for marked := r.now(); ; time.Sleep(sharedPollInterval) {
		if use, err := r.inUse(ctx); err != nil {
			return err
		} else if use.since > marked {
			// A reader of purged bytes must not keep them.
			if _, err := r.sweep(ctx, inUse{since: marked}); err != nil {
				return err
			}
			break
		}
	}
	if unfinished != nil {
		return storageError(unfinished)
	}
	return r.UpdateState(ctx, erasingState, func(now []byte) ([]byte, error) {
		if string(now) == string(note) {
			return nil, nil
		}
		return now, nil // another purge has come meanwhile
	})
}
