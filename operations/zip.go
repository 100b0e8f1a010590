package operations

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

const (
	// zipWorkers is how many entries of one zip are stored at a time, to overlap the waits for the disk.
	zipWorkers = 8
	// Entries are taken in batches of so many, or of attributes that take so much memory.
	zipBatch, zipBatchMemory = 4 * zipWorkers, 1 << 20
)

const paramCharset = "charset"

// Zips that need more than lightZipMemory share zipMemory; one that needs more than that runs alone.
const lightZipMemory, zipMemory = 2 << 20, 96 << 20

func checkEncoding(encoding string) error {
	if encoding != "" && handle.Fold(encoding) != zipEncoding {
		return dop.Errorf(dop.ErrBadRequest, "the only encoding is %s, not %q", zipEncoding, clip(encoding))
	}
	return nil
}

func (in *intake) addZip(ctx context.Context, input io.Reader, charsetName string) error {
	charset, err := basiczip.ParseCharset(charsetName)
	if err != nil {
		return err
	}
	// Only the directory at its end says for certain what a zip holds.
	options := &in.service.options
	file := spool.Spool{Dir: options.TempDir}
	defer file.Close()
	if _, err := io.Copy(&file, io.LimitReader(input, options.MaxZipBytes+1)); file.Err() != nil {
		return fmt.Errorf("%w: %w", repo.ErrStorage, err)
	} else if err != nil {
		return err
	}
	if file.Size() > options.MaxZipBytes {
		return dop.Errorf(dop.ErrBadRequest, "the zip is larger than the limit of %d bytes", options.MaxZipBytes)
	}
	leave := func() {}
	defer func() { leave() }()
	archive, err := basiczip.Open(file.Reader(), file.Size(), basiczip.Options{
		Charset: charset, TempDir: options.TempDir,
		Entries: options.MaxZipEntries, Expansion: options.MaxZipExpansion, GraceBytes: options.ZipGraceBytes,
		Reserve: func(memory int64) error {
			if memory <= lightZipMemory {
				return nil
			}
			share := min(max(memory, zipMemory/4), zipMemory)
			if err := in.service.zips.Acquire(ctx, share); err != nil {
				return err
			}
			leave = func() { in.service.zips.Release(share) }
			return nil
		},
	})
	if err != nil {
		return err
	}
	defer archive.Close()
	maps.Copy(archive.Attributes, in.change.Attributes)
	in.change.Attributes, in.change.Created = archive.Attributes, archive.Created
	var batch []*basiczip.Entry
	memory := 0
	for entry, err := range archive.Entries() {
		if err != nil {
			return err
		}
		if batch, memory = append(batch, entry), memory+entry.Memory; len(batch) == zipBatch || memory > zipBatchMemory {
			if err := in.addEntries(ctx, batch, archive.Exported); err != nil {
				return err
			}
			batch, memory = nil, 0
		}
	}
	return in.addEntries(ctx, batch, archive.Exported)
}

func (in *intake) addEntries(ctx context.Context, entries []*basiczip.Entry, exported bool) error {
	parts := make([]repo.Part, len(entries))
	for i, entry := range entries {
		parts[i] = repo.Part{Name: entry.Name, Created: entry.Created, Attributes: entry.Attributes}
		if err := in.admit(ctx, &parts[i], true); err != nil {
			return err
		}
		// A stray file would otherwise be hidden, or decide who may read the object.
		// So would the rules of an export that is added to another object, or to a later state of its own.
		if (!exported || !in.creates()) && (isGuarded(entry.Name) || entry.Name == typesElement) {
			return dop.Errorf(dop.ErrBadRequest, "the zip's entry %q has a name from which servers read rules or keys; remove it, rename it, or put it in a folder", clip(entry.Name))
		}
	}
	group, working := errgroup.WithContext(ctx)
	group.SetLimit(zipWorkers)
	for i, entry := range entries {
		group.Go(guarded(func() error {
			body, err := entry.Open()
			if err != nil {
				return err
			}
			defer body.Close()
			content, err := in.change.Upload.Add(working, entry.Name, in.room.reader(body))
			parts[i].Content = &content
			return err
		}))
	}
	err := cmp.Or(group.Wait(), ctx.Err())
	for i := 0; i < len(parts) && err == nil; i++ {
		err = in.store(ctx, parts[i], nil)
	}
	return err
}

// WriteZip writes what the caller may read of one state of an object as a zip, as 1037/48
// does. A refusal comes before the first byte.
func (s *Service) WriteZip(ctx context.Context, caller Caller, id string, w io.Writer) error {
	return s.History(caller, id).WriteZip(ctx, "", w)
}

func (s *Service) serveZip(ctx context.Context, task *Task, call *dop.Call) error {
	if err := checkEncoding(task.Params.Get("encoding")); err != nil {
		return err
	}
	return s.writeZip(ctx, task, call)
}

func (s *Service) writeZip(ctx context.Context, task *Task, w io.Writer) error {
	view, err := s.view(ctx, task, true)
	if err != nil {
		return err
	}
	defer view.Close()
	access := &task.Access
	if !access.SeesAttributes() && !access.Allows(dop.OpGetElement, nil) && !access.allowsSome(s.operation(dop.OpGetElement)) {
		return dop.Errorf(dop.ErrDenied, "a zip holds only what %s and %s would give, and the caller may use neither", dop.OpGetElement, dop.OpGetAttributes)
	}
	elements := func(yield func(*repo.Element, error) bool) {
		for element, err := range access.described(dop.OpSerializeObject, view.Elements()) {
			if (err != nil || access.Reads(element.Name)) && !yield(element, err) {
				return
			}
		}
	}
	archive, err := basiczip.NewWriter(w, elements, s.options.TempDir)
	if err != nil {
		return err
	}
	defer archive.Close()
	if access.SeesAttributes() {
		if err := archive.DescribeObject(view.Object); err != nil {
			return err
		}
	}
	for element, err := range elements {
		if err == nil && access.SeesElement(element.Name) {
			err = archive.DescribeElement(element)
		}
		if err != nil {
			return err
		}
	}
	for element, err := range elements {
		if err != nil {
			return err
		}
		shown := *element
		if !access.SeesElement(element.Name) {
			shown.Attributes = nil // among which is the time of its file
		}
		if err := addToZip(ctx, archive, view, &shown); err != nil {
			return err
		}
	}
	return archive.Finish()
}

func addToZip(ctx context.Context, archive *basiczip.Writer, view *repo.View, element *repo.Element) error {
	// Checked, or damaged bytes would leave with a valid CRC.
	body, err := view.Open(ctx, element)
	if err != nil {
		return err
	}
	defer body.Close()
	return archive.Add(element, body)
}
