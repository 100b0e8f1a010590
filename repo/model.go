package repo

import (
	"strconv"
	"strings"
)

// Object is the stored state of a digital object, or its tombstone. Times and
// stamps are Unix milliseconds. Objects are shared: never modify one.
type Object struct {
	Num     int64  // its place in this store: the ID of the first transaction that named it
	Key     string // ID in the form under which equal IDs match
	ID      string
	Creator string // who created it; empty if unknown
	Created int64

	Modified int64 // the latest stamp of any change
	Added    int64 // the stamp of the latest creation
	Deleted  int64 // the stamp of the latest deletion, which voids all that is older

	// Revision is the ID, in this store's log, of the latest change; 0 if an earlier release made that.
	Revision int64
	// Settling says that a large change is still being applied to the elements. Reading them waits for it.
	Settling bool
	// Version is the hash of the version that describes the object as it is, if one is known to. The next follows VersionTime.
	Version     string
	VersionTime int64
	// Bytes is the size of its elements, and of the earlier ones that history keeps.
	Bytes int64

	Attributes Attributes
}

// Live reports whether the object exists. It is false for nil.
func (o *Object) Live() bool { return o != nil && o.Added > o.Deleted }

// AllAttributes returns the object's attributes, the intrinsic ones included.
func (o *Object) AllAttributes() map[string]string {
	return o.Attributes.withTimes(o.Created, o.Modified)
}

// Element is the stored state of one named byte stream of an object, or its
// tombstone. Elements are shared: never modify one.
type Element struct {
	Object int64 // the Num of its object
	Name   string
	Content
	Created  int64
	Modified int64

	Stamp   int64 // the stamp of Content; 0 if there is none
	Deleted int64 // the stamp of the latest deletion, which voids all that is older

	Attributes Attributes
}

// Live reports whether the element exists. It is false for nil.
func (e *Element) Live() bool { return e != nil && e.Stamp > 0 }

// AllAttributes returns the element's attributes, the intrinsic ones included.
func (e *Element) AllAttributes() map[string]string {
	all := e.Attributes.withTimes(e.Created, e.Modified)
	all[AttributeSize] = strconv.FormatInt(e.Size, 10)
	all[AttributeSHA256] = e.SHA256
	return all
}

// Content says what some stored bytes are, and where.
type Content struct {
	Size   int64
	SHA256 string // lower-case hex
	Blob   string // their key in the blob store; empty if only the database has them
	Data   []byte // the database's copy, if any; listings leave it out
}

// IsInternal reports whether an element of this name holds rules rather than
// content. Such an element is small, and always has a copy in the database.
func IsInternal(element string) bool { return strings.HasPrefix(element, "internal.") }

// The intrinsic attributes. The repository keeps them, and ignores attempts to set them.
const (
	AttributeCreated  = "internal.created"
	AttributeModified = "internal.modified"
	AttributeSize     = "internal.size"
	AttributeSHA256   = "internal.sha256"
)

// AttributeFileTime is the time of the file that an element's bytes came from,
// in RFC 3339. New bytes that come without it remove it.
const AttributeFileTime = "internal.mtime"

func isIntrinsic(key string) bool {
	return key == AttributeCreated || key == AttributeModified || key == AttributeSize || key == AttributeSHA256
}

// Attributes holds attributes and their tombstones by name.
type Attributes map[string]Attribute

// Attribute is the latest write to one attribute. Its JSON form is stored.
type Attribute struct {
	Value   string `json:"value,omitempty"`
	Stamp   int64  `json:"stamp"`
	Deleted bool   `json:"deleted,omitempty"`
}

// Get returns the value of an attribute, and whether it is set.
func (a Attributes) Get(key string) (string, bool) {
	attribute, ok := a[key]
	return attribute.Value, ok && !attribute.Deleted
}

// Values returns the attributes that are set.
func (a Attributes) Values() map[string]string {
	values := make(map[string]string, len(a))
	for key, attribute := range a {
		if !attribute.Deleted {
			values[key] = attribute.Value
		}
	}
	return values
}

func (a Attributes) withTimes(created, modified int64) map[string]string {
	all := a.Values()
	all[AttributeCreated] = strconv.FormatInt(created, 10)
	all[AttributeModified] = strconv.FormatInt(modified, 10)
	return all
}

// Kind is the kind of a transaction, spelled as DOP spells it.
type Kind string

// The kinds of transaction.
const (
	AddObject       Kind = "add"
	DeleteObject    Kind = "del"
	UpdateElement   Kind = "update_element"
	DeleteElement   Kind = "del_element"
	UpdateAttribute Kind = "update_attribute"
	DeleteAttribute Kind = "delete_attribute"
)

// Transaction is one record of the log.
type Transaction struct {
	ID       int64 // its place in this log, DOP's tstamp: milliseconds, raised so that it always grows
	Kind     Kind
	ObjectID string
	Element  string // empty for the object itself
	Stamp    int64  // DOP's atstamp, which decides between concurrent writes
	Details
}

// Details is what only some kinds of transaction have. Its JSON form is stored.
type Details struct {
	Attributes map[string]string `json:"attributes,omitempty"` // for DeleteAttribute, the values are empty
	Creator    string            `json:"creator,omitempty"`    // AddObject
	Created    int64             `json:"created,omitempty"`    // AddObject, UpdateElement
	Modified   int64             `json:"modified,omitempty"`   // UpdateElement
	Size       int64             `json:"size,omitempty"`       // UpdateElement
	SHA256     string            `json:"sha256,omitempty"`     // UpdateElement

	// The rest tell of the Change that the record is a part of, as the server that took it logged it.
	Actor      string `json:"actor,omitempty"`
	Change     string `json:"change,omitempty"`     // the same on all its records
	Message    string `json:"message,omitempty"`    // on the first
	ChangeSize int64  `json:"changeSize,omitempty"` // on the last: how many there are
}

// Head is how far the two logs have come, and what the repository holds.
type Head struct {
	Log       int64 // the ID of the last transaction
	HandleLog int64 // the Seq of the last change to a handle

	Objects, Elements, Bytes, Handles int64

	History int64 // no version has a greater Seq
	Stored  int64 // Bytes, with those of history and of stages
}
