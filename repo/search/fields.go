package search

import (
	"encoding/binary"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/repo"
)

// The names of fields, and the starts of names.
const (
	fieldID       = "id"
	fieldCreated  = "objcreated"
	fieldModified = "objmodified"
	fieldElement  = "element"
	fieldRepo     = "repoid"
	objectPrefix  = "objatt_"
	elementPrefix = "elatt_"
)

// kind says how a field can be found.
type kind byte

const (
	textKind    kind = 't' // by its words, and by ranges
	measureKind kind = 'm' // a size or a time: by its whole value, and by ranges
	digestKind  kind = 'd' // as a word only
)

// field is one value of an entry. Its name is in lower case.
type field struct {
	kind        kind
	name, value string
}

var (
	escapeElement   = strings.NewReplacer("%", "%25", "_", "%5F")
	unescapeElement = strings.NewReplacer("%25", "%", "%5f", "_")
)

// ObjectFields returns the fields of an object's attributes, as a result shows them.
func ObjectFields(object *repo.Object) map[string]string {
	fields := map[string]string{fieldCreated: formatTime(object.Created), fieldModified: formatTime(object.Modified)}
	for key, value := range object.AllAttributes() {
		fields[objectPrefix+key] = value
	}
	return fields
}

// ElementFields returns the fields of an element's attributes, as a result shows them.
func ElementFields(element *repo.Element) map[string]string {
	fields, prefix := map[string]string{}, elementPrefix+escapeElement.Replace(element.Name)+"_"
	for key, value := range element.AllAttributes() {
		fields[prefix+key] = value
	}
	return fields
}

// FieldKey returns the form of a field's name under which all its spellings
// match. A name that is no field's stands for the object's attribute of that name.
func FieldKey(name string) string {
	switch name = strings.ToLower(name); {
	case name == "hdl":
		return fieldID
	case strings.HasPrefix(name, elementPrefix):
		return unescapeElement.Replace(name)
	case name == fieldID, name == fieldCreated, name == fieldModified, name == fieldElement, name == fieldRepo, strings.HasPrefix(name, objectPrefix):
		return name
	}
	return objectPrefix + name
}

// ofElements reports whether the entries of elements can have a field; "" is any field.
func ofElements(name string) bool {
	return name == "" || name == fieldElement || strings.HasPrefix(name, elementPrefix)
}

func isTime(name string) bool { return name == fieldCreated || name == fieldModified }

// timeDigits is the length of yyyyMMddHHmmssSSS.
const timeDigits = 17

func formatTime(milliseconds int64) string {
	return strings.Replace(time.UnixMilli(milliseconds).UTC().Format("20060102150405.000"), ".", "", 1)
}

func measure(name string, value int64) field {
	return field{measureKind, name, strconv.FormatInt(value, 10)}
}

func objectFields(fields []field, object *repo.Object) []field {
	fields = append(fields,
		field{textKind, fieldID, object.ID},
		field{measureKind, fieldCreated, formatTime(object.Created)},
		field{measureKind, fieldModified, formatTime(object.Modified)},
		measure(objectPrefix+repo.AttributeCreated, object.Created),
		measure(objectPrefix+repo.AttributeModified, object.Modified))
	return attributeFields(fields, objectPrefix, object.Attributes)
}

func elementFields(fields []field, element *repo.Element) []field {
	prefix := elementPrefix + strings.ToLower(element.Name) + "_"
	fields = append(fields,
		field{textKind, fieldElement, element.Name},
		field{digestKind, prefix + repo.AttributeSHA256, element.SHA256},
		measure(prefix+repo.AttributeSize, element.Size),
		measure(prefix+repo.AttributeCreated, element.Created),
		measure(prefix+repo.AttributeModified, element.Modified))
	return attributeFields(fields, prefix, element.Attributes)
}

func attributeFields(fields []field, prefix string, attributes repo.Attributes) []field {
	for key, attribute := range attributes {
		// As words, its files' times would have an object match most years.
		if !attribute.Deleted && key != repo.AttributeFileTime {
			fields = append(fields, field{textKind, prefix + strings.ToLower(key), attribute.Value})
		}
	}
	return fields
}

// encodeFields leaves out of each name what it shares with the one before, which may be a long element's name.
func encodeFields(fields []field) []byte {
	encoded, previous := make([]byte, 0, 256), ""
	for _, f := range fields {
		shared := sharedLength(previous, f.name)
		encoded = binary.AppendUvarint(append(encoded, byte(f.kind)), uint64(shared))
		encoded, previous = appendText(appendText(encoded, f.name[shared:]), f.value), f.name
	}
	return encoded
}

// decodeFields yields the fields with the given name, or all if it is empty.
func decodeFields(encoded []byte, wanted string) iter.Seq[field] {
	return func(yield func(field) bool) {
		name := make([]byte, 0, 64)
		for len(encoded) > 0 {
			fieldKind := kind(encoded[0])
			shared, size := binary.Uvarint(encoded[1:])
			if size <= 0 || shared > uint64(len(name)) {
				return
			}
			ending, rest := cutText(encoded[1+size:])
			value, rest := cutText(rest)
			name, encoded = append(name[:shared], ending...), rest
			if (wanted == "" || wanted == string(name)) && !yield(field{fieldKind, string(name), string(value)}) {
				return
			}
		}
	}
}

func appendText(encoded []byte, text string) []byte {
	return append(binary.AppendUvarint(encoded, uint64(len(text))), text...)
}

func cutText(encoded []byte) (text, rest []byte) {
	length, size := binary.Uvarint(encoded)
	if size <= 0 || length > uint64(len(encoded)-size) {
		return nil, nil
	}
	return encoded[size:][:length], encoded[size:][length:]
}

func sharedLength(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// isMeasure reports whether a field is one of the sizes and times that the repository keeps.
func isMeasure(name string) bool {
	if strings.HasPrefix(name, elementPrefix) {
		key := name[strings.LastIndexByte(name, '_')+1:]
		return key == repo.AttributeSize || key == repo.AttributeCreated || key == repo.AttributeModified
	}
	return isTime(name) || name == objectPrefix+repo.AttributeCreated || name == objectPrefix+repo.AttributeModified
}
