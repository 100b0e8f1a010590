package basiczip

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
)

// The metadata may come in any order, and grows with the number of elements. So
// the pairs about elements wait in a spool, where each is followed by its length,
// and by where the one before it about the same element ends.
const linkSize = 4 + 8

// maxAttributeMemory bounds the attributes of one object or element, each of which counts
// for its text and some overhead. That is more than a repository takes by default.
const maxAttributeMemory, attributeOverhead = 16 << 20, 64

const metadataHead = metadataType + ":"

// fact is what one pair of the metadata says: an attribute, or else a time of creation.
type fact struct {
	element     string // empty for the object
	isAttribute bool
	key, value  string
}

// parseFact returns nil for a pair that means nothing here.
func parseFact(text []byte) (*fact, error) {
	message, err := dop.ParseMessage(append([]byte(metadataHead), text...))
	if err != nil {
		return nil, errors.New(err.Error()) // without its code, which would blame the connection
	} else if len(message.Pairs) == 0 {
		return nil, nil
	}
	pair := message.Pairs[0]
	if key, found := strings.CutPrefix(pair.Key, keyObjectAttribute); found {
		return &fact{isAttribute: true, key: key, value: pair.Value}, nil
	}
	if rest, found := strings.CutPrefix(pair.Key, keyElementAttribute); found && !strings.HasPrefix(rest, ".") && rest != "" {
		name, key, _ := strings.Cut(rest, ".")
		return &fact{element: dotUnescaper.Replace(name), isAttribute: true, key: key, value: pair.Value}, nil
	}
	if name, found := strings.CutPrefix(pair.Key, keyElementCreated); found && name != "" {
		return &fact{element: name, value: pair.Value}, nil
	} else if pair.Key == keyObjectCreated {
		return &fact{value: pair.Value}, nil
	}
	return nil, nil
}

// description gathers the facts about one object or element.
type description struct {
	Created    int64 // 0 if the zip does not say
	Attributes map[string]string
	Memory     int // about how much the Attributes take
}

func (d *description) take(f *fact) error {
	if !f.isAttribute {
		d.Created = pastTime(f.value)
		return nil
	}
	if d.Memory += len(f.key) + len(f.value) + attributeOverhead; d.Memory > maxAttributeMemory {
		return fmt.Errorf("the attributes of one object or element are past the limit of %d bytes", maxAttributeMemory)
	}
	if d.Attributes == nil {
		d.Attributes = map[string]string{}
	}
	d.Attributes[f.key] = f.value
	return nil
}

// readMetadata reads the one message a pair at a time.
func (a *Archive) readMetadata(h *header) error {
	body, err := a.directory.open(h)
	if err != nil {
		return err
	}
	defer body.Close()
	pairs := bufio.NewScanner(body)
	pairs.Buffer(nil, dop.DefaultMaxMessage)
	pairs.Split(scanPairs)
	for first := true; pairs.Scan(); first = false {
		text, found := pairs.Bytes(), true
		if first {
			text, found = bytes.CutPrefix(text, []byte(metadataHead))
		}
		if !found {
			return errors.New("it is not a message of type " + metadataType)
		}
		if err := a.takePair(text); err != nil {
			return err
		}
	}
	if errors.Is(pairs.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("an attribute is past the limit of %d bytes", dop.DefaultMaxMessage)
	}
	return pairs.Err()
}

func scanPairs(data []byte, atEnd bool) (int, []byte, error) {
	if i := bytes.IndexAny(data, "&\n"); i >= 0 {
		return i + 1, data[:i], nil
	}
	if atEnd && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}

func (a *Archive) takePair(text []byte) error {
	f, err := parseFact(text)
	if f == nil {
		return err
	} else if f.element == "" {
		return a.take(f)
	}
	n := a.noteOf(f.element)
	if n == nil {
		return nil
	}
	link := le.AppendUint64(le.AppendUint32(make([]byte, 0, linkSize), uint32(len(text))), uint64(n.lastPair))
	_, _ = a.pairs.Write(text) // a failure shows in the next write too
	_, err = a.pairs.Write(link)
	n.lastPair = a.pairs.Size()
	return err
}

// describe gives an entry what the metadata says of it, following its pairs back from the last.
func (a *Archive) describe(entry *Entry, end int64) error {
	pairs := a.pairs.Reader()
	for link := make([]byte, linkSize); end > 0; end = int64(le.Uint64(link[4:])) {
		if err := readAt(pairs, link, end-linkSize); err != nil {
			return err
		}
		text := make([]byte, le.Uint32(link))
		if err := readAt(pairs, text, end-linkSize-int64(len(text))); err != nil {
			return err
		}
		f, err := parseFact(text)
		if err != nil {
			return err
		}
		// Two names may have one hash, and a later pair outranks an earlier.
		if _, set := entry.Attributes[f.key]; f.element != entry.Name || f.isAttribute && set || !f.isAttribute && entry.Created != 0 {
			continue
		}
		if err := entry.take(f); err != nil {
			return fmt.Errorf("the zip's entry %q: %w", entry.Name, err)
		}
	}
	return nil
}

// pastTime returns 0 for what cannot be a date of creation.
func pastTime(text string) int64 {
	if millis, err := strconv.ParseInt(text, 10, 64); err == nil && millis > 0 && millis <= time.Now().UnixMilli() {
		return millis
	}
	return 0
}
