package basiczip

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/klauspost/compress/zip"

	"github.com/dorepo/dorepo/dop"
)

// The attributes of a zip are held in memory until its commit. Each counts for its text and some overhead.
const (
	maxAttributeBytes = 128 << 20
	attributeOverhead = 64
)

// readMetadata reads the one message a pair at a time, since it grows with the number of elements.
func (a *Archive) readMetadata(file *zip.File, entries map[string]*Entry) error {
	body, err := file.Open()
	if err != nil {
		return err
	}
	defer body.Close()
	pairs := bufio.NewScanner(body)
	pairs.Buffer(nil, dop.DefaultMaxMessage)
	pairs.Split(scanPairs)
	const head = metadataType + ":"
	line, held := []byte(head), 0
	for first := true; pairs.Scan(); first = false {
		text := pairs.Bytes()
		if first {
			var found bool
			if text, found = bytes.CutPrefix(text, []byte(head)); !found {
				return errors.New("it is not a message of type " + metadataType)
			}
		}
		line = append(line[:len(head)], text...)
		message, err := dop.ParseMessage(line)
		if err != nil {
			return errors.New(err.Error())
		}
		for _, pair := range message.Pairs {
			if a.take(pair, entries) {
				held += len(pair.Key) + len(pair.Value) + attributeOverhead
			}
		}
		if held > maxAttributeBytes {
			return fmt.Errorf("its attributes are past the limit of %d bytes", maxAttributeBytes)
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

// take uses a pair if it means anything here, and reports whether it was an attribute.
func (a *Archive) take(pair dop.Pair, entries map[string]*Entry) bool {
	if key, found := strings.CutPrefix(pair.Key, keyObjectAttribute); found {
		a.Attributes[key] = pair.Value
		return true
	}
	if rest, found := strings.CutPrefix(pair.Key, keyElementAttribute); found {
		name, key, _ := strings.Cut(rest, ".")
		entry := entries[dotUnescaper.Replace(name)]
		if entry == nil {
			return false
		}
		if entry.Attributes == nil {
			entry.Attributes = map[string]string{}
		}
		entry.Attributes[key] = pair.Value
		return true
	}
	if name, found := strings.CutPrefix(pair.Key, keyElementCreated); found && entries[name] != nil {
		entries[name].Created = pastTime(pair.Value)
	} else if pair.Key == keyObjectCreated {
		a.Created = pastTime(pair.Value)
	}
	return false
}

// pastTime returns 0 for what cannot be a date of creation.
func pastTime(text string) int64 {
	if millis, err := strconv.ParseInt(text, 10, 64); err == nil && millis > 0 && millis <= time.Now().UnixMilli() {
		return millis
	}
	return 0
}
