package repo

import "slices"

// recording is a version that is being written, over the steps of its change. Its JSON form is stored.
type recording struct {
	Version
	ID    int64  `json:"id"` // its DeltaID
	Chain string `json:"chain,omitempty"`
	// Exact says that the object, before the change, was just as the Parent describes it.
	Exact bool `json:"exact,omitempty"`

	// extended is the element that the change appends to, and extends the SHA-256 that it had.
	extended, extends string
}

// basis is the version that a change follows.
type basis struct {
	hash string
	time int64
	// revision is that of the object which the version describes.
	revision int64
}

// record starts the version of a change to an object that is, or for a creation was, as before says.
func (d *draft) record(kind VersionKind, before *Object, parent basis, actor, message string) *recording {
	if !d.repo.KeepsVersions() {
		return nil
	}
	return &recording{
		Version: Version{Kind: kind, Parent: parent.hash, Time: max(d.now, parent.time+1), Actor: actor, Message: message},
		Exact:   kind == Created || before.Revision == parent.revision,
	}
}

func (o *Object) basis() basis { return basis{o.Version, o.VersionTime, o.Revision} }

// addDeltas records the elements and attributes that some records of an object have changed.
func (d *draft) addDeltas(v *recording, object *Object, records []Transaction) error {
	var names []string
	rewritten := map[string]bool{}
	for _, t := range records {
		if t.Kind == DeleteObject || t.Kind == AddObject && len(object.Attributes) == 0 {
			continue
		}
		if _, seen := rewritten[t.Element]; !seen {
			names = append(names, t.Element)
		}
		rewritten[t.Element] = rewritten[t.Element] || t.Kind == UpdateElement
	}
	for _, name := range names {
		delta := &Delta{Effect: Described, Attributes: object.Attributes.Values()}
		if name != "" {
			element, err := d.element(object, name)
			if err != nil {
				return err
			}
			switch delta = deltaOf(element, Described); {
			case !element.Live():
			case v.Kind == Created || d.added[elementKey{object: object.Num, name: name}]:
				delta.Effect = Added
			case rewritten[name]:
				delta.Effect = Replaced
			}
			if name == v.extended && delta.SHA256 != v.extends {
				delta.Extends = v.extends
			}
		}
		if v.ID == 0 {
			v.ID = d.nextSeq()
		}
		v.Deltas++
		v.Chain, delta.Object, delta.Version, delta.Position = chain(v.Chain, delta), object.Num, v.ID, v.Deltas
		d.putDelta(delta)
	}
	return nil
}

// finishVersion stores a version whose deltas are all recorded, and notes in the object whether it describes it.
func (d *draft) finishVersion(v *recording, object *Object) {
	if object.Version = ""; v == nil {
		return
	}
	version := v.Version
	version.ObjectID, version.Creator, version.Created = object.ID, object.Creator, object.Created
	version.Time = max(version.Time, object.Added, object.Deleted)
	version.Hash, version.Object, version.DeltaID = version.hash(v.Chain), object.Num, v.ID
	d.addVersion(&version)
	if object.VersionTime = version.Time; v.Exact {
		object.Version = version.Hash
	}
}

func (d *draft) nextSeq() int64 {
	d.head.History++
	return d.head.History
}

func (d *draft) addVersion(v *Version) {
	if v.Seq = d.nextSeq(); v.DeltaID == 0 {
		v.DeltaID = v.Seq
	}
	d.history.Versions = append(d.history.Versions, v)
}

func (d *draft) putDelta(delta *Delta) {
	d.history.Deltas = append(d.history.Deltas, delta)
	if delta.SHA256 != "" {
		set(d, &d.wanted, keptKey(delta.Object, delta.Name, delta.SHA256), true)
	}
}

// version returns an object's version, or nil.
func (d *draft) version(object int64, hash string) (*Version, error) {
	if i := slices.IndexFunc(d.history.Versions, func(v *Version) bool { return v.Hash == hash }); i >= 0 {
		return d.history.Versions[i], nil
	}
	return firstOf(historyOf(d.rows).VersionsByHash(d.ctx, object, hash, 1))
}

func firstOf[T any](rows []*T, err error) (*T, error) {
	if len(rows) == 0 {
		return nil, storageError(err)
	}
	return rows[0], storageError(err)
}

// applyForeign applies a write of a server that makes no versions, and makes its version here.
func (d *draft) applyForeign(before *Object, t Transaction, content *Content) error {
	start := len(d.log)
	if err := d.applyTo(before, t, content); err != nil || len(d.log) == start {
		return err
	}
	after, err := d.object(t.ObjectID)
	if err != nil {
		return err
	}
	var v *recording
	switch {
	case !before.Live() && after.Live():
		v = d.record(Created, before, basis{}, t.Actor, t.Message)
	case !before.Live() || before.Version == "":
	case !after.Live():
		v = d.record(Deleted, before, before.basis(), t.Actor, t.Message)
	case t.Kind != AddObject && t.Kind != DeleteObject:
		v = d.record(Changed, before, before.basis(), t.Actor, t.Message)
	}
	if v == nil {
		return nil
	}
	object := *after
	var records []Transaction
	for _, logged := range d.log[start:] {
		records = append(records, *logged)
	}
	if err := d.addDeltas(v, &object, records); err != nil {
		return err
	}
	d.finishVersion(v, &object)
	d.putObject(after, &object)
	return nil
}
