package operations

import (
	"context"
	"iter"

	"golang.org/x/sync/semaphore"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// A deposit's elements are all in memory until its one commit has ended. Light
// deposits have places of their own, so that they never queue behind a heavy one.
const (
	lightDeposits, lightDepositBytes = 64, 2 << 20
	// Heavy ones share heavyDepositBytes; one that needs more runs alone.
	heavyDeposits, heavyDepositBytes = 4, 256 << 20

	// fileMemory is about what the commit of one File takes.
	fileMemory = 1 << 10
	// maxInternalBytes bounds the internal elements of one deposit, whose bytes all wait in memory.
	maxInternalBytes = 16 << 20
)

type depositRoom struct{ light, heavy *semaphore.Weighted }

func newDepositRoom() depositRoom {
	return depositRoom{semaphore.NewWeighted(lightDeposits), semaphore.NewWeighted(heavyDepositBytes)}
}

// intake gathers the elements of an object that is yet to be created.
type intake struct {
	service       *Service
	object        *repo.NewObject
	upload        *repo.Upload
	internalBytes int64
	leave         func()
}

// newIntake returns an intake, which must be closed after the commit.
func (s *Service) newIntake(object *repo.NewObject) *intake {
	return &intake{service: s, object: object, upload: s.repo.NewUpload(), leave: func() {}}
}

func (in *intake) close() {
	in.leave()
	in.upload.Close()
}

// reserve waits until there is room for a deposit that takes so much memory. It is called once.
func (in *intake) reserve(ctx context.Context, memory int64) error {
	room, share := in.service.deposits.light, int64(1)
	if memory > lightDepositBytes {
		room, share = in.service.deposits.heavy, min(max(memory, heavyDepositBytes/heavyDeposits), heavyDepositBytes)
	}
	if err := room.Acquire(ctx, share); err != nil {
		return err
	}
	in.leave = func() { room.Release(share) }
	return nil
}

// checkName lets only a creator, who could write them afterwards, deposit rules, credentials or keys.
func (in *intake) checkName(name string) error {
	if in.object.Creator == "" && isGuarded(name) {
		return dop.Errorf(dop.ErrDenied, "an anonymous caller may not deposit the element %q", clip(name))
	}
	return in.service.repo.CheckElementName(name)
}

func (in *intake) checkSize(name string, size int64) error {
	if !repo.IsInternal(name) {
		return nil
	}
	if in.internalBytes += size; in.internalBytes > maxInternalBytes {
		return dop.Errorf(dop.ErrBadRequest, "the deposit's internal.* elements are past the limit of %d bytes together", maxInternalBytes)
	}
	return nil
}

func (in *intake) addFiles(ctx context.Context, task *Task, files iter.Seq2[File, error]) error {
	names, limit := map[string]bool{}, in.service.options.MaxZipEntries
	for file, err := range files {
		switch {
		case err != nil:
			return err
		case names[file.Name]:
			return dop.Errorf(dop.ErrBadRequest, "two files are named %q", file.Name)
		case len(names) == limit:
			return dop.Errorf(dop.ErrBadRequest, "the deposit is past the limit of %d files", limit)
		}
		if err := in.checkName(file.Name); err != nil {
			return err
		}
		content, err := in.upload.Add(ctx, file.Name, task.input(file.Body))
		if err != nil {
			return err
		}
		if err := in.checkSize(file.Name, content.Size); err != nil {
			return err
		}
		names[file.Name] = true
		in.object.Elements = append(in.object.Elements, repo.NewElement{Name: file.Name, Content: content, Attributes: file.Attributes})
	}
	// Only now, or a slow sender would keep the room from others.
	return in.reserve(ctx, int64(len(names))*fileMemory)
}
