package repo

import (
	"context"
	"errors"
	"io"
	"time"

	"golang.org/x/time/rate"
)

const (
	fixityState = "local/fixity"
	// maxDamageKept bounds the damage that a stored Fixity names.
	maxDamageKept = 100
	// verifyBufferBytes is also the least that an element counts for against
	// the rate, so that small ones cannot swamp the database.
	verifyBufferBytes = 64 << 10
)

// Damage is an element whose stored bytes are not what was deposited.
type Damage struct {
	ObjectID string `json:"object"`
	Element  string `json:"element"`
	Missing  bool   `json:"missing"` // gone, rather than altered
	// Unreadable comes with Missing: the bytes may be there, but reading them fails.
	Unreadable bool `json:"unreadable,omitempty"`
	// Earlier says that the damage is to history. Verify then gives the hash of a
	// Version that has the bytes; without an Element, that version's own record is altered.
	Earlier bool   `json:"earlier,omitempty"`
	Version string `json:"version,omitempty"`
}

func damageOf(id, element string, cause error) Damage {
	return Damage{ObjectID: id, Element: element, Missing: errors.Is(cause, ErrMissing), Unreadable: errors.Is(cause, ErrUnreadable)}
}

// Kind returns "unreadable", "missing" or "altered".
func (d Damage) Kind() string {
	switch {
	case d.Unreadable:
		return "unreadable"
	case d.Missing:
		return "missing"
	}
	return "altered"
}

// Fixity is the result of rereading stored bytes against their SHA-256.
type Fixity struct {
	Started  int64 `json:"started"`  // Unix milliseconds
	Finished int64 `json:"finished"` // 0 while it is under way
	Objects  int64 `json:"objects"`
	Elements int64 `json:"elements"`
	Bytes    int64 `json:"bytes"`
	Missing  int64 `json:"missing"`
	Altered  int64 `json:"altered"`
	// Unreadable is how many of the Missing are.
	Unreadable int64 `json:"unreadable,omitempty"`
	// Damage names the first hundred missing or altered elements.
	Damage []Damage `json:"damage,omitempty"`
}

// Verify rereads the elements and history of the given objects, or of all, and calls report
// for each damaged one. A store that fails is an error, not damage. The result
// of a run over all objects is kept for LastFixity.
func (r *Repository) Verify(ctx context.Context, ids []string, report func(Damage) error) (Fixity, error) {
	return r.VerifyWithProgress(ctx, ids, report, func(int) {})
}

// VerifyWithProgress is Verify, and calls progress with the size of each read.
func (r *Repository) VerifyWithProgress(ctx context.Context, ids []string, report func(Damage) error, progress func(bytes int)) (Fixity, error) {
	v := r.newVerifier(rate.Inf, report)
	v.progress = progress
	for _, id := range ids {
		object, err := r.Lookup(ctx, id)
		if err == nil && object == nil {
			err = noObject(id)
		} else if err == nil {
			err = v.object(ctx, object)
		}
		if err != nil {
			return v.Fixity, err
		}
	}
	if len(ids) > 0 {
		v.Finished = r.now()
		return v.Fixity, nil
	}
	err := v.all(ctx, func() error { return nil })
	return v.Fixity, err
}

// LastFixity returns the latest finished run over all objects, or nil.
func (r *Repository) LastFixity(ctx context.Context) (*Fixity, error) {
	var last Fixity
	if found, err := loadState(ctx, r, fixityState, &last); !found {
		return nil, err
	}
	return &last, nil
}

type verifier struct {
	Fixity
	// Cursor is the Num of the last object that is done.
	Cursor int64 `json:"cursor"`

	repo     *Repository
	limiter  *rate.Limiter
	report   func(Damage) error
	progress func(bytes int)
	buffer   []byte
}

func (r *Repository) newVerifier(bytesPerSecond rate.Limit, report func(Damage) error) *verifier {
	return &verifier{
		Fixity: Fixity{Started: r.now()}, repo: r, report: report, progress: func(int) {},
		limiter: rate.NewLimiter(bytesPerSecond, verifyBufferBytes), buffer: make([]byte, verifyBufferBytes),
	}
}

func (v *verifier) all(ctx context.Context, afterObject func() error) error {
	for object, err := range paged(ctx, v.Cursor, v.repo.store.Objects, objectNum) {
		if err != nil {
			return err
		}
		if err := v.object(ctx, object); err != nil {
			return err
		}
		v.Cursor = object.Num
		if err := afterObject(); err != nil {
			return err
		}
	}
	v.Finished = v.repo.now()
	return saveState(ctx, v.repo, fixityState, &v.Fixity)
}

func (v *verifier) object(ctx context.Context, object *Object) error {
	v.Objects += count(object.Live())
	for listed, err := range v.repo.Elements(ctx, object, "") {
		if err != nil {
			return err
		}
		v.Elements, v.Bytes = v.Elements+1, v.Bytes+listed.Size
		if err = v.bytes(ctx, listed); isDamage(err) {
			err = v.found(damageOf(object.ID, listed.Name, err))
		}
		if err != nil {
			return err
		}
	}
	return v.history(ctx, object)
}

// bytes checks a row of a listing. That may be long out of date, and the bytes of a row that has changed may be swept.
func (v *verifier) bytes(ctx context.Context, listed *Element) error {
	failure := v.element(ctx, listed)
	if !isDamage(failure) {
		return failure
	}
	now, err := v.repo.store.Element(ctx, listed.Object, listed.Name)
	if err != nil || !now.Live() || now.Blob != listed.Blob {
		return storageError(err)
	}
	return failure
}

func (v *verifier) found(damage Damage) error {
	v.Missing += count(damage.Missing)
	v.Unreadable += count(damage.Unreadable)
	v.Altered += count(!damage.Missing)
	if len(v.Damage) < maxDamageKept {
		v.Damage = append(v.Damage, damage)
	}
	return v.report(damage)
}

// element checks each copy that there is, as stored and not as cached.
func (v *verifier) element(ctx context.Context, element *Element) (err error) {
	if element.Blob == "" || IsInternal(element.Name) {
		if element, err = v.repo.store.Element(ctx, element.Object, element.Name); err != nil || !element.Live() {
			return storageError(err)
		}
	}
	if element.Blob == "" || len(element.Data) > 0 {
		inline := element.Content
		inline.Blob = ""
		if err := v.drain(ctx, inline); err != nil || element.Blob == "" {
			return err
		}
	}
	body, err := v.repo.salvageBlob(ctx, element.Content)
	if err != nil {
		return err
	}
	return v.consume(ctx, checked(body, element.SHA256))
}

func (v *verifier) drain(ctx context.Context, content Content) error {
	body, err := v.repo.ReadChecked(ctx, content)
	if err != nil {
		return err
	}
	return v.consume(ctx, body)
}

func (v *verifier) consume(ctx context.Context, body io.ReadCloser) error {
	defer body.Close()
	for n := verifyBufferBytes; ; {
		if err := v.limiter.WaitN(ctx, n); err != nil {
			return err
		}
		var err error
		n, err = body.Read(v.buffer)
		if v.progress(n); err == io.EOF {
			return nil
		} else if err != nil {
			return storageError(err)
		}
	}
}

const (
	// verifyingState is the progress of the background run, so that a restart resumes it.
	verifyingState   = "local/verifying"
	verifyCheckpoint = 30 * time.Second
)

// VerifyInBackground rereads all stored bytes at a limited rate, starting again
// when the last run is older than interval, until ctx ends. Damage is logged.
func (r *Repository) VerifyInBackground(ctx context.Context, bytesPerSecond int64, interval time.Duration) {
	r.every(ctx, min(interval, 10*time.Second), "verifying", func() error {
		last, err := r.LastFixity(ctx)
		if err != nil || last != nil && r.now()-last.Started < interval.Milliseconds() {
			return err
		}
		v := r.newVerifier(rate.Limit(bytesPerSecond), func(damage Damage) error {
			r.options.Log.Error().Str("object", damage.ObjectID).Str("element", damage.Element).
				Bool("missing", damage.Missing).Bool("unreadable", damage.Unreadable).Str("version", damage.Version).Msg("stored bytes are damaged")
			return nil
		})
		if _, err := loadState(ctx, r, verifyingState, v); err != nil {
			return err
		}
		checkpoint := rate.Sometimes{Interval: verifyCheckpoint}
		if err := v.all(ctx, func() (err error) {
			checkpoint.Do(func() { err = saveState(ctx, r, verifyingState, v) })
			return err
		}); err != nil {
			return err
		}
		return r.SetState(ctx, verifyingState, nil)
	})
}
