package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/dop"
)

var errDiffers = errors.New("the object is not what the change would make it")

// compare reports, as Repeated, whether the object that an earlier try of the
// batch committed is what this change would make it. The content may differ by now.
func (s *sender) compare(ctx context.Context, id string) (Result, error) {
	c := s.client
	if s.Create {
		c = c.At(c.Repository()) // the ID may have no handle
	}
	description, sums, err := s.compareListing(ctx, c, id)
	for i := 0; i < len(s.Parts) && err == nil; i++ {
		if s.Parts[i].Content != nil {
			err = s.compareContent(ctx, i, sums[i])
		}
	}
	switch {
	case errors.Is(err, errDiffers) || errors.Is(err, dop.ErrNoSuchObject) || errors.Is(err, dop.ErrDenied):
		return Result{}, nil
	case err != nil:
		return Result{}, err
	}
	return Result{ID: id, Revision: description.Revision, Repeated: true}, nil
}

// compareListing checks all but the bytes, and returns the stored SHA-256 for each part.
func (s *sender) compareListing(ctx context.Context, c *Client, id string) (*Description, []string, error) {
	unseen, sums := make(map[string]int, len(s.Parts)), make([]string, len(s.Parts))
	for i, part := range s.Parts {
		unseen[part.Element] = i
	}
	description, err := c.DescribeEach(ctx, id, func(element Element) error {
		i, named := unseen[element.Name]
		if !named {
			return differsIf(s.Create && !isInternal(element.Name))
		}
		delete(unseen, element.Name)
		part := &s.Parts[i]
		sums[i] = strings.Clone(element.Attributes["internal.sha256"])
		size, _ := strconv.ParseInt(element.Attributes["internal.size"], 10, 64)
		resized := part.Content != nil && part.Content.Size() >= 0 && part.Content.Size() != size
		return differsIf(part.Remove || resized || !s.hasAttributes(element.Attributes, part.Attributes, part.Unset))
	})
	if err != nil {
		return nil, nil, err
	}
	for _, i := range unseen {
		if !s.Parts[i].Remove {
			return nil, nil, errDiffers
		}
	}
	return description, sums, differsIf(!s.hasAttributes(description.Attributes, s.Attributes, s.Unset))
}

func differsIf(differs bool) error {
	if differs {
		return errDiffers
	}
	return nil
}

func isInternal(name string) bool { return strings.HasPrefix(name, "internal.") }

func (s *sender) hasAttributes(stored, set map[string]string, unset []string) bool {
	for key, value := range set {
		if have, ok := stored[key]; !ok || have != value {
			return false
		}
	}
	for key := range stored {
		if _, wanted := set[key]; slices.Contains(unset, key) || s.Create && !wanted && !isInternal(key) {
			return false
		}
	}
	return true
}

// compareContent keeps a copy of a stream that it reads, in case it must be sent after all.
func (s *sender) compareContent(ctx context.Context, i int, stored string) error {
	hash, size := sha256.New(), s.Parts[i].Content.Size()
	var err error
	switch out := io.MultiWriter(hash, discardUntil{ctx}); {
	case size >= 0:
		err = copyContent(out, &s.Parts[i], 0, size)
	case s.DryRun:
		return errDiffers
	default:
		err = s.spool(out, i)
	}
	if err != nil {
		return err
	}
	return differsIf(!strings.EqualFold(hex.EncodeToString(hash.Sum(nil)), stored))
}

// spool copies a part's stream to out, and to a temporary file that takes its place.
func (s *sender) spool(out io.Writer, i int) error {
	file, err := os.CreateTemp("", "dorepo-stream-")
	if err != nil {
		return err
	}
	s.spools = append(s.spools, file)
	if err := copyContent(io.MultiWriter(out, file), &s.Parts[i], 0, -1); err != nil {
		return err
	}
	info, err := file.Stat()
	if err == nil {
		s.Parts = slices.Clone(s.Parts) // they are the caller's
		s.Parts[i].Content = File(file.Name(), info)
	}
	return err
}

func (s *sender) dropSpools() {
	for _, file := range s.spools {
		file.Close()
		os.Remove(file.Name())
	}
}
