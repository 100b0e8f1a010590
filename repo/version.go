package repo

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
)

// VersionKind says what a Version records.
type VersionKind string

// The kinds of version.
const (
	Created VersionKind = "created"
	Changed VersionKind = "changed"
	Deleted VersionKind = "deleted"
	// Found is a state that no version described when the object next changed:
	// one from before history was kept, or a merge of writes on several servers.
	Found VersionKind = "found"
	// Purged is no state, but the record of a Purge. Forgotten is that of one that removed only versions.
	Purged    VersionKind = "purged"
	Forgotten VersionKind = "forgotten"
)

// Version is one state of an object, as the Deltas from its Parent. It is
// written by the server that took the change, and never changes. Its JSON form is stored.
type Version struct {
	Hash string `json:"hash"` // of all that follows, up to Expired, and of its Deltas

	Kind VersionKind `json:"kind"`
	// ObjectID, Creator and Created tell apart the objects that have had one ID.
	ObjectID string `json:"object"`
	Creator  string `json:"creator,omitempty"`
	Created  int64  `json:"created,omitempty"`
	Parent   string `json:"parent,omitempty"` // empty if the Deltas are the whole state
	Time     int64  `json:"time"`             // Unix milliseconds, later than the Parent's
	Actor    string `json:"actor,omitempty"`
	Message  string `json:"message,omitempty"`
	Deltas   int64  `json:"deltas,omitempty"`
	// Element, for a purge of one element's past, names it, and Spared is the digest of its state then.
	Element string `json:"element,omitempty"`
	Spared  string `json:"spared,omitempty"`

	// Expired says that it has outlived the retention, and keeps only the Deltas that later versions need.
	Expired bool `json:"expired,omitempty"`

	// The rest is its place in one store.
	Object  int64 `json:"-"` // the Num of its object
	Seq     int64 `json:"-"` // orders the versions of all objects, by when they were stored whole
	DeltaID int64 `json:"-"` // the Version of its Deltas; greater than its ancestors'
	Pruned  bool  `json:"-"` // it expired here, so a child that arrives later may lack what it needs
	// Number counts an object's versions from 1, in order of Time. Only Versions and FindVersion set it.
	Number int64 `json:"-"`
}

// IsPurge reports whether the version is the record of a purge.
func (v *Version) IsPurge() bool { return v.Kind == Purged || v.Kind == Forgotten }

// Of reports whether the version is of this object, and not of another that has had its ID.
func (v *Version) Of(object *Object) bool {
	return v.Creator == object.Creator && v.Created == object.Created
}

// Effect is what a version did to an element.
type Effect string

// The effects.
const (
	Added     Effect = "added"
	Replaced  Effect = "replaced"
	Described Effect = "described" // only its attributes changed
	Removed   Effect = "removed"
	Erased    Effect = "purged"
)

// Delta is an element as a version left it. With an empty Name, it is the object's attributes. Its JSON form is stored.
type Delta struct {
	Name       string            `json:"name"`
	Effect     Effect            `json:"effect"`
	Size       int64             `json:"size,omitempty"`
	SHA256     string            `json:"sha256,omitempty"`
	Created    int64             `json:"created,omitempty"`
	Modified   int64             `json:"modified,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
	// Extends is the SHA-256 of the bytes that an append made these from. Those are not kept apart.
	Extends string `json:"extends,omitempty"`
	// Digest is all that is left of one that is Erased, so that its version's Hash still holds.
	Digest string `json:"digest,omitempty"`

	// Its place in one store: the Num of its object, the DeltaID of its version, and its place in that.
	Object   int64 `json:"-"`
	Version  int64 `json:"-"`
	Position int64 `json:"-"`
}

func deltaOf(element *Element, effect Effect) *Delta {
	delta := &Delta{Name: element.Name, Effect: Removed}
	if element.Live() {
		delta.Effect, delta.Size, delta.SHA256, delta.Created, delta.Modified = effect, element.Size, element.SHA256, element.Created, element.Modified
		delta.Attributes = element.Attributes.Values()
	}
	return delta
}

// element returns the element that the delta describes, without where its bytes are, or nil.
func (d *Delta) element() *Element {
	if d == nil || d.Effect == Removed || d.Effect == Erased {
		return nil
	}
	return &Element{
		Object: d.Object, Name: d.Name, Content: Content{Size: d.Size, SHA256: d.SHA256},
		Created: d.Created, Modified: d.Modified, Stamp: 1, Attributes: attributesFrom(d.Attributes),
	}
}

func attributesFrom(values map[string]string) Attributes {
	attributes := make(Attributes, len(values))
	for key, value := range values {
		attributes[key] = Attribute{Value: value}
	}
	return attributes
}

func (d *Delta) rows() int64 { return rowsOf(attributeBytes(d.Attributes, nil)) }

// digestOf hashes fields as netstrings, which depends on no encoder's habits.
func digestOf(fields ...string) string {
	var text []byte
	for _, field := range fields {
		text = append(append(append(strconv.AppendInt(text, int64(len(field)), 10), ':'), field...), ',')
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}

func decimal(n int64) string { return strconv.FormatInt(n, 10) }

// state is a digest of the element as the delta leaves it, however it came to be so.
func (d *Delta) state() string {
	fields := []string{d.Name, decimal(d.Size), d.SHA256, decimal(d.Created), decimal(d.Modified)}
	for _, key := range slices.Sorted(maps.Keys(d.Attributes)) {
		fields = append(fields, key, d.Attributes[key])
	}
	return digestOf(fields...)
}

func (d *Delta) digest() string {
	if d.Effect == Erased {
		return d.Digest
	}
	return digestOf(d.state(), string(d.Effect), d.Extends)
}

// chain adds a delta to the digest of those before it, which is empty at first.
func chain(before string, delta *Delta) string { return digestOf(before, delta.digest()) }

func (v *Version) hash(deltas string) string {
	return digestOf(string(v.Kind), v.ObjectID, v.Creator, decimal(v.Created), v.Parent, decimal(v.Time),
		v.Actor, v.Message, decimal(v.Deltas), v.Element, v.Spared, deltas)
}
