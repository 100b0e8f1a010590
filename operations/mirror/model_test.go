package mirror

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/backup"
	"github.com/dorepo/dorepo/storage/sqlstore"
	"github.com/dorepo/dorepo/storage/storagetest"
)

var modelSeeds = flag.Int("history.seeds", 1, "how many seeds the model of history is run with")

var (
	modelObjects  = []string{storagetest.Prefix + "/a", storagetest.Prefix + "/b"}
	modelElements = []string{"e", "f"}
	administrator = operations.Caller{ID: testID}
)

// file is an element's bytes, and the step that wrote them.
type file struct {
	data string
	step int
}

// state is all that the model knows of an object at one time.
type state struct {
	life  int // tells apart the objects that have had the ID
	title string
	files map[string]file
	// erased are the files that a purge has taken from this state.
	erased map[string]bool

	public, historian bool // everyone may read it; testUser has the role history
	published         map[string]bool
}

func (s *state) clone() *state {
	c := *s
	c.files, c.erased, c.published = maps.Clone(s.files), maps.Clone(s.erased), maps.Clone(s.published)
	return &c
}

// story is the model of one ID.
type story struct {
	now, last *state // now is nil while it is deleted, and last once it is purged
	hashes    []string
	versions  map[string]*state // without files for a deletion or a purge
}

// site is a server that can be restarted and restored.
type site struct {
	*rig
	rows    *sqlstore.Store
	blobs   repo.BlobStore
	archive []byte
}

// world is a source, a mirror that pulls, and a writable one that is pushed to.
type world struct {
	t       *testing.T
	random  *rand.Rand
	clock   atomic.Int64
	sites   [3]site
	flows   []copying
	writer  int
	step    int
	stories map[string]*story
}

const origin, pulling, writable = 0, 1, 2

func TestHistoryIsAsTheModelSaysEverywhere(t *testing.T) {
	t.Parallel()
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &world{t: t, random: rand.New(rand.NewPCG(uint64(seed), 13)), stories: map[string]*story{}}
			w.clock.Store(time.Now().UnixMilli())
			for i := range w.sites {
				w.sites[i].rows, w.sites[i].blobs = storagetest.Embedded(t)
				w.start(i)
				w.backUp(i)
			}
			for _, id := range modelObjects {
				w.stories[id] = &story{versions: map[string]*state{}}
			}
			w.connect()
			// Dealing the steps from a deck lets even a short run have every kind.
			deck := slices.Repeat(slices.Concat(slices.Repeat([]string{"put", "put", "append", "revert", "publish"}, 3),
				strings.Fields("large remove remove title public historian delete delete purge-element purge-element"),
				strings.Fields("interrupt switch sweep restart backup restore")), 4)
			deck = append(deck, "purge", "purge")
			w.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
			for i, step := range deck {
				w.step = i + 1
				w.take(step)
			}
			w.settle(modelObjects...)
			w.sweep()
			w.settle(modelObjects...)
		})
	}
}

func pick[T any](w *world, of []T) T { return of[w.random.IntN(len(of))] }

func (w *world) options() repo.Options {
	return repo.Options{Prefix: storagetest.Prefix, InlineBytes: 100, SweepGrace: time.Minute, Now: func() time.Time { return time.UnixMilli(w.clock.Add(1)) }}
}

func (w *world) start(i int) {
	s := &w.sites[i]
	s.rig = serveRig(w.t, storagetest.Open(w.t, s.rows, s.blobs, w.options()))
	s.name = fmt.Sprint(i)
}

func (w *world) connect() {
	s := &w.sites
	w.flows = []copying{
		startCopying(w.t, MethodPull, s[origin].rig, s[pulling].rig),
		startCopying(w.t, MethodPush, s[origin].rig, s[writable].rig),
		startCopying(w.t, MethodPull, s[writable].rig, s[origin].rig),
	}
}

func (w *world) disconnect() {
	for _, c := range w.flows {
		c.stop()
	}
}

func (w *world) backUp(i int) {
	var archive bytes.Buffer
	s := &w.sites[i]
	summary, err := backup.Write(w.t.Context(), &archive, s.repo, s.rows, backup.Server{Prefix: storagetest.Prefix, Number: 1}, backup.Options{})
	if must(w.t, err); summary.Damaged > 0 {
		w.t.Fatalf("the backup of server %d has damage", i)
	}
	s.archive = archive.Bytes()
}

// restore loses nothing for good, since another writable server has all.
func (w *world) restore(i int) {
	ctx, s := w.t.Context(), &w.sites[i]
	s.rows, s.blobs = storagetest.Embedded(w.t)
	archive, err := backup.Open(bytes.NewReader(s.archive), backup.Options{})
	must(w.t, err)
	defer archive.Close()
	must(w.t, archive.Restore(ctx, backup.Target{Store: s.rows, Open: func() (*repo.Repository, error) { return repo.Open(ctx, s.rows, s.blobs, w.options()) }}))
}

func (w *world) sweep() {
	for i := range w.sites {
		r := w.sites[i].repo
		must(w.t, r.AwaitErasure(w.t.Context()))
		for range 2 {
			w.clock.Add(2 * time.Minute.Milliseconds())
			_, err := r.Sweep(w.t.Context())
			must(w.t, err)
		}
	}
}

func (w *world) take(step string) {
	id, at := pick(w, modelObjects), w.random.IntN(len(w.sites))
	w.t.Logf("%d: %s (%s, server %d; writing at %d)", w.step, step, id, at, w.writer)
	switch step {
	case "interrupt":
		w.disconnect()
		w.connect()
	case "switch":
		w.settle(id)
		w.writer = writable - w.writer
	case "sweep":
		w.sweep()
	case "backup":
		w.backUp(at)
	case "restart", "restore":
		awaitAll(w.t, w.flows...)
		if w.disconnect(); step == "restore" {
			w.restore(at)
		}
		w.start(at)
		w.connect()
		w.settle(id)
	default:
		w.write(id, step)
	}
}

// write makes a change, in the model too, and learns the hashes of its versions.
func (w *world) write(id, step string) {
	ctx, service, s := w.t.Context(), w.sites[w.writer].service, w.stories[id]
	history, name := service.History(administrator, id), pick(w, modelElements)
	if strings.HasPrefix(step, "purge") {
		w.purge(id, strings.TrimPrefix(strings.Replace(step, "-element", name, 1), "purge"))
		return
	}
	if s.now == nil {
		w.bringBack(id)
		if step == "delete" {
			return
		}
	}
	if step == "historian" && s.now.historian && s.now.public {
		step = "public" // a revocation would deny the user by name what everyone may do
	}
	change, next := operations.Change{Deposit: operations.Deposit{ID: id}}, s.now.clone()
	only := func(f operations.File) iter.Seq2[operations.File, error] {
		return func(yield func(operations.File, error) bool) { yield(f, nil) }
	}
	data := fmt.Sprint(w.step, strings.Repeat("-", pick(w, []int{1, 300})))
	states := slices.DeleteFunc(slices.Clone(s.hashes), func(hash string) bool { return s.versions[hash].files == nil || s.versions[hash].life != next.life })
	var err error
	switch hash := pick(w, states); step {
	case "put", "large":
		if step == "large" {
			data = large(data)
		}
		change.Files, next.files[name] = only(operations.File{Name: name, Body: strings.NewReader(data)}), file{data, w.step}
	case "append":
		next.files[name] = file{next.files[name].data + data, w.step}
		_, err = service.Store(ctx, administrator, id, name, strings.NewReader(data), repo.PutOptions{Append: true})
	case "remove":
		delete(next.files, name)
		change.Files = only(operations.File{Name: name, Remove: true})
	case "title":
		change.Attributes, next.title = map[string]string{"title": data}, data
	case "public":
		next.public = !next.public
		change.Public = &next.public
	case "historian":
		change.Rights = []operations.RightsChange{{Caller: testUser, Revoke: true}}
		if next.historian = !next.historian; next.historian {
			change.Rights[0] = operations.RightsChange{Caller: testUser, Role: "history"}
		}
	case "delete":
		change.Delete, next = true, nil
	case "publish":
		next.published[hash] = !next.published[hash]
		err = history.Publish(ctx, hash, next.published[hash])
	case "revert":
		then := s.versions[hash]
		next.title = then.title
		for _, name := range modelElements {
			if old, had := then.files[name]; !had && !then.erased[name] {
				delete(next.files, name)
			} else if had && old.data != next.files[name].data {
				next.files[name] = file{old.data, w.step}
			}
		}
		_, err = history.Revert(ctx, operations.Reversion{At: hash})
	}
	if !slices.Contains([]string{"append", "publish", "revert"}, step) {
		_, err = service.Change(ctx, administrator, change)
	}
	must(w.t, err)
	w.learn(id, next)
}

// bringBack undeletes an object, or gives its ID to a new one.
func (w *world) bringBack(id string) {
	ctx, service, s := w.t.Context(), w.sites[w.writer].service, w.stories[id]
	next := &state{life: w.step, files: map[string]file{}, erased: map[string]bool{}, published: map[string]bool{}, public: true}
	var err error
	if s.last != nil && w.random.IntN(4) > 0 {
		next = s.last.clone()
		for name, old := range next.files {
			next.files[name] = file{old.data, -w.step}
		}
		clear(next.erased)
		_, err = service.History(administrator, id).Undelete(ctx, "")
	} else {
		_, err = service.Change(ctx, administrator, operations.Change{Deposit: operations.Deposit{ID: id}, Create: true, Public: &next.public})
	}
	must(w.t, err)
	w.learn(id, next)
}

func (w *world) purge(id, element string) {
	s := w.stories[id]
	if !slices.ContainsFunc(s.hashes, func(hash string) bool { return element == "" || s.versions[hash].files[element].data != "" }) {
		return
	}
	_, err := w.sites[w.writer].service.History(administrator, id).Purge(w.t.Context(), element, "")
	must(w.t, err)
	for hash, v := range s.versions {
		if old, had := v.files[element]; had && (s.now == nil || old != s.now.files[element]) {
			delete(v.files, element)
			v.erased[element] = true
		} else if element == "" && v.title != "purge" {
			delete(s.versions, hash)
		}
	}
	if s.hashes = slices.DeleteFunc(s.hashes, func(hash string) bool { return s.versions[hash] == nil }); element == "" {
		s.now, s.last = nil, nil
	}
	w.learn(id, s.now)
}

// learn notes the versions that a step has made, which leaves the object as next says.
func (w *world) learn(id string, next *state) {
	s, r := w.stories[id], w.sites[w.writer].rig
	made, life := 0, 0
	if s.last != nil {
		life = s.last.life
	} else if len(s.hashes) > 0 {
		life = -1 // nobody but an administrator is left to see it
	}
	for v, err := range r.repo.Versions(w.t.Context(), r.lookup(w.t, id), 0) {
		if must(w.t, err); s.versions[v.Hash] != nil {
			continue
		}
		switch made++; {
		case v.IsPurge():
			s.versions[v.Hash] = &state{life: life, title: "purge"}
		case v.Kind == repo.Deleted:
			s.versions[v.Hash] = &state{life: life}
		case v.Kind == repo.Found:
			w.t.Fatalf("%s has a state that no version described", id)
		default:
			s.last = next.clone()
			s.versions[v.Hash] = s.last
		}
		s.hashes = append(s.hashes, v.Hash)
	}
	if changed := fmt.Sprint(s.now) != fmt.Sprint(next); made > 1 || made == 0 && changed {
		w.t.Fatalf("the step made %d versions of %s", made, id)
	}
	s.now = next
}

// settle waits for the flows, and then checks some objects at every server.
func (w *world) settle(ids ...string) {
	awaitAll(w.t, w.flows...)
	for i := range w.sites {
		_, err := w.sites[i].repo.Verify(w.t.Context(), nil, func(damage repo.Damage) error { return fmt.Errorf("at server %d: %+v", i, damage) })
		must(w.t, errors.Join(err, difference(w.sites[origin].contents(w.t), w.sites[i].contents(w.t))))
		for _, id := range ids {
			for _, caller := range []operations.Caller{administrator, {ID: testUser}, {}} {
				if err := w.check(w.sites[i].service.History(caller, id), caller, w.stories[id]); err != nil {
					w.t.Fatalf("%s at server %d, for %q: %v", id, i, caller.ID, err)
				}
			}
		}
	}
}

func (s *story) shows(caller operations.Caller, hash string) bool {
	switch {
	case caller.ID == administrator.ID:
		return true
	case s.last == nil || s.versions[hash].life != s.last.life:
		return false
	}
	return caller.ID == testUser && s.last.historian || s.now != nil && s.now.public && s.now.published[hash]
}

func (w *world) check(history operations.History, caller operations.Caller, s *story) error {
	ctx := w.t.Context()
	withheld := func(err error) bool { return errors.Is(err, dop.ErrDenied) || errors.Is(err, dop.ErrNoSuchObject) }
	var listed []string
	err := history.Versions(ctx, 0, func(_ *operations.Access, versions iter.Seq2[operations.Version, error]) error {
		for v, err := range versions {
			if listed = append(listed, v.Hash); err != nil {
				return err
			}
		}
		return nil
	})
	slices.Reverse(listed)
	if want := slices.DeleteFunc(slices.Clone(s.hashes), func(hash string) bool { return !s.shows(caller, hash) }); err != nil && !withheld(err) || !slices.Equal(listed, want) {
		return fmt.Errorf("the versions are %.6s, not %.6s: %v", listed, want, fmt.Sprint(err))
	}
	for _, hash := range s.hashes {
		v, shown, got := s.versions[hash], s.shows(caller, hash), ""
		expect := func(what string, err error, exists bool, want string) error {
			if !shown && withheld(err) || shown && !exists && errors.Is(err, dop.ErrNoSuchElement) || shown && exists && err == nil && got == want {
				return nil
			}
			return fmt.Errorf("%s at %.6s is %.20q (%v); the model has %.20q, existing: %v, shown: %v", what, hash, got, fmt.Sprint(err), want, exists, shown)
		}
		err := expect("the title", history.Describe(ctx, hash, func(past *operations.Past) error {
			got = past.Object.Attributes.Values()["title"]
			return nil
		}), v.files != nil, v.title)
		for _, name := range modelElements {
			want, exists := v.files[name]
			err = errors.Join(err, expect(name, history.Read(ctx, hash, name, func(_ *repo.Element, body io.ReadSeeker) error {
				var data strings.Builder
				_, err := io.Copy(&data, body)
				got = data.String()
				return err
			}), exists, want.data))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
