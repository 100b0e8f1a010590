package operations

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

// zipWorkers is how many entries of one zip are stored at a time, to overlap the waits for the disk.
const zipWorkers = 8

// Zips that need more than lightZipMemory share zipMemory; one that needs more than that runs alone.
const lightZipMemory, zipMemory = 2 << 20, 256 << 20

func checkEncoding(encoding string) error {
	if encoding != "" && handle.Fold(encoding) != zipEncoding {
		return dop.Errorf(dop.ErrBadRequest, "the only encoding is %s, not %q", zipEncoding, clip(encoding))
	}
	return nil
}

func (in *intake) addZip(ctx context.Context, input io.Reader) error {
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
	archive, err := basiczip.Open(file.Reader(), file.Size(), basiczip.Limits{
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
	maps.Copy(archive.Attributes, in.change.Attributes)
	in.change.Attributes, in.change.Created = archive.Attributes, archive.Created
	for entries := range slices.Chunk(archive.Entries, 4*zipWorkers) {
		if err := in.addEntries(ctx, entries); err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) addEntries(ctx context.Context, entries []*basiczip.Entry) error {
	parts := make([]repo.Part, len(entries))
	for i, entry := range entries {
		parts[i] = repo.Part{Name: entry.Name, Created: entry.Created, Attributes: entry.Attributes}
		if err := in.admit(&parts[i], true); err != nil {
			return err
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
			content, err := in.change.Upload.Add(working, entry.Name, body)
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
	return s.Perform(ctx, caller, request(id, dop.OpSerializeObject, dop.NewPairs("encoding", zipEncoding)), func(task *Task) error {
		return s.writeZip(ctx, task, task.output(w))
	})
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
	eachElement := func(use func(*repo.Element) error) error {
		for element, err := range access.described(dop.OpSerializeObject, view.Elements()) {
			if err == nil && access.Reads(element.Name) {
				err = use(element)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	archive, err := basiczip.NewWriter(w)
	if err != nil {
		return err
	}
	if access.SeesAttributes() {
		if err := archive.DescribeObject(access.Object); err != nil {
			return err
		}
	}
	if err := eachElement(func(element *repo.Element) error {
		if !access.SeesElement(element.Name) {
			return nil
		}
		return archive.DescribeElement(element)
	}); err != nil {
		return err
	}
	if err := eachElement(func(listed *repo.Element) error { return addToZip(ctx, archive, view, listed) }); err != nil {
		return err
	}
	return archive.Close()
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
