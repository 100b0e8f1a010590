package operations

import (
	"cmp"
	"context"
	"errors"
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

// zipWorkers is how many entries of one zip are stored at a time, to overlap the waits for the disk.
const zipWorkers = 8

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
	archive, err := basiczip.Open(file.Reader(), file.Size(), basiczip.Limits{
		Entries: options.MaxZipEntries, Expansion: options.MaxZipExpansion, GraceBytes: options.ZipGraceBytes,
		Reserve: func(memory int64) error { return in.reserve(ctx, memory) },
	})
	if err != nil {
		return err
	}
	for _, entry := range archive.Entries {
		if err := cmp.Or(in.checkName(entry.Name), in.checkSize(entry.Name, entry.Size)); err != nil {
			return err
		}
	}
	maps.Copy(archive.Attributes, in.object.Attributes)
	in.object.Attributes, in.object.Created = archive.Attributes, archive.Created
	in.object.Elements, err = storeEntries(ctx, in.upload, archive.Entries)
	return err
}

func storeEntries(ctx context.Context, upload *repo.Upload, entries []*basiczip.Entry) ([]repo.NewElement, error) {
	elements := make([]repo.NewElement, len(entries))
	group, working := errgroup.WithContext(ctx)
	group.SetLimit(zipWorkers)
	for i, entry := range entries {
		if working.Err() != nil {
			break
		}
		group.Go(guarded(func() error {
			body, err := entry.Open()
			if err != nil {
				return err
			}
			defer body.Close()
			elements[i] = repo.NewElement{Name: entry.Name, Created: entry.Created, Attributes: entry.Attributes}
			elements[i].Content, err = upload.Add(working, entry.Name, body)
			return err
		}))
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return elements, ctx.Err()
}

// WriteZip writes what the caller may read of an object as a zip, as 1037/48
// does. A refusal comes before the first byte.
func (s *Service) WriteZip(ctx context.Context, caller Caller, id string, w io.Writer) error {
	return s.Perform(ctx, caller, request(id, dop.OpSerializeObject, dop.NewPairs("encoding", zipEncoding)), func(task *Task) error {
		return s.writeZip(ctx, &task.Access, task.output(w))
	})
}

func (s *Service) serveZip(ctx context.Context, task *Task, call *dop.Call) error {
	if err := checkEncoding(task.Params.Get("encoding")); err != nil {
		return err
	}
	return s.writeZip(ctx, &task.Access, call)
}

func (s *Service) writeZip(ctx context.Context, access *Access, w io.Writer) error {
	if !access.SeesAttributes() && !access.Allows(dop.OpGetElement, nil) && !access.allowsSome(s.operation(dop.OpGetElement)) {
		return dop.Errorf(dop.ErrDenied, "a zip holds only what %s and %s would give, and the caller may use neither", dop.OpGetElement, dop.OpGetAttributes)
	}
	eachElement := func(use func(*repo.Element) error) error {
		for element, err := range s.elements(ctx, access, dop.OpSerializeObject, "") {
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
	if err := eachElement(func(listed *repo.Element) error { return s.addToZip(ctx, archive, listed) }); err != nil {
		return err
	}
	return archive.Close()
}

func (s *Service) addToZip(ctx context.Context, archive *basiczip.Writer, listed *repo.Element) error {
	element, err := s.repo.Reload(ctx, listed)
	if errors.Is(err, repo.ErrNoElement) {
		return nil
	} else if err != nil {
		return err
	}
	// Checked, or damaged bytes would leave with a valid CRC.
	body, err := s.repo.ReadChecked(ctx, element.Content)
	if err != nil {
		return err
	}
	defer body.Close()
	return archive.Add(element, body)
}
