package backup

import (
	"cmp"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const pageRows = 1000

// snapshotReader is what a store's snapshot must offer.
type snapshotReader interface {
	repo.Reader
	ElementRange(ctx context.Context, after *repo.Element, last int64, withData bool, limit int) ([]*repo.Element, error)
}

// source is a file of the archive, and where its bytes are. Those that the database has are spooled with it.
type source struct {
	Path, ObjectID, Element string
	Modified                int64
	Content                 repo.Content
}

// snapshot copies the rows of one instant to spools: a .jsonl file for each
// table, and for each folder the sources of its files.
type snapshot struct {
	ctx    context.Context
	rows   snapshotReader
	idCase handle.Case
	spools spools
}

func takeSnapshot(ctx context.Context, repository *repo.Repository, into spools) (head repo.Head, err error) {
	err = repository.Snapshot(ctx, func(reader repo.Reader) error {
		rows, ok := reader.(snapshotReader)
		if !ok {
			return errors.New("this kind of store cannot be backed up")
		}
		s := snapshot{ctx, rows, repository.Case(), into}
		for _, copyRows := range []func() error{s.state, s.objects, s.handles, s.log, s.history, s.audit} {
			if err := copyRows(); err != nil {
				return err
			}
		}
		head, err = rows.Head(ctx)
		return err
	})
	return head, err
}

func (s *snapshot) lines(file string) *json.Encoder {
	encoder := json.NewEncoder(s.spools[file])
	encoder.SetEscapeHTML(false)
	return encoder
}

// eachRow visits the rows of a listing, which is given the last row so far, or after at first.
func eachRow[Row any](ctx context.Context, after *Row, list func(after *Row) ([]*Row, error), visit func(*Row) error) error {
	for {
		page, err := list(after)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, after = range page {
			if err := visit(after); err != nil {
				return err
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}

func (s *snapshot) state() error {
	entries, err := s.rows.State(s.ctx, "")
	lines := s.lines(stateFile)
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		if err == nil && !strings.HasPrefix(key, localState) {
			err = lines.Encode(stateLine{key, entries[key]})
		}
	}
	return err
}

func (s *snapshot) objects() error {
	lines, elementLines, sources := s.lines(objectsFile), s.lines(elementsFile), gob.NewEncoder(s.spools[objectsFolder])
	keptLines, keptSources := s.lines(keptFile), gob.NewEncoder(s.spools[historyFolder])
	for after := int64(0); ; {
		page, err := s.rows.Objects(s.ctx, after, pageRows)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, o := range page {
			if err := lines.Encode(objectLine{o.ID, o.Live(), o.Num, o.Creator, o.Created, o.Modified, o.Added, o.Deleted, o.Revision, o.Version, o.VersionTime, o.Attributes}); err != nil {
				return err
			}
		}
		if err := s.elements(page, elementLines, sources); err != nil {
			return err
		}
		if err := cmp.Or(s.kept(page, keptLines, keptSources), s.ctx.Err()); err != nil {
			return err
		}
		after = page[len(page)-1].Num
	}
}

func (s *snapshot) elements(objects []*repo.Object, lines *json.Encoder, sources *gob.Encoder) error {
	var paths *objectPaths
	last := objects[len(objects)-1].Num
	return eachRow(s.ctx, &repo.Element{Object: objects[0].Num}, func(after *repo.Element) ([]*repo.Element, error) {
		return s.rows.ElementRange(s.ctx, after, last, true, pageRows)
	}, func(e *repo.Element) error {
		for objects[0].Num < e.Object {
			objects, paths = objects[1:], nil
		}
		line := elementLine{objects[0].ID, e.Name, contentLine{"", e.Size, e.SHA256}, e.Object, e.Created, e.Modified, e.Stamp, e.Deleted, e.Attributes}
		if e.Live() {
			if paths == nil {
				paths = newObjectPaths(objects[0], s.idCase)
			}
			line.File = paths.next(e.Name)
			if err := sources.Encode(source{line.File, line.Object, e.Name, e.Modified, e.Content}); err != nil {
				return err
			}
		}
		return lines.Encode(line)
	})
}

func (s *snapshot) handles() error {
	lines := s.lines(handlesFile)
	return eachRow(s.ctx, &handle.Record{}, func(after *handle.Record) ([]*handle.Record, error) {
		return s.rows.HandleLog(s.ctx, after.Seq, pageRows)
	}, func(h *handle.Record) error {
		return lines.Encode(readableHandleLine{handleLine{h.Name, h.Home, h.Deleted, h.Seq, h.Stamp, handle.MarshalValues(h.Values)}, h.Values})
	})
}

func (s *snapshot) log() error {
	lines := s.lines(logFile)
	return eachRow(s.ctx, &repo.Transaction{}, func(after *repo.Transaction) ([]*repo.Transaction, error) {
		return s.rows.Log(s.ctx, after.ID, pageRows)
	}, func(t *repo.Transaction) error {
		return lines.Encode(logLine{t.ID, t.Kind, t.ObjectID, t.Element, t.Stamp, t.Details})
	})
}

func (s *snapshot) audit() error {
	lines, sources := s.lines(auditFile), gob.NewEncoder(s.spools[auditFolder])
	return eachRow(s.ctx, &repo.AuditRecord{}, func(after *repo.AuditRecord) ([]*repo.AuditRecord, error) {
		return s.rows.Audit(s.ctx, repo.AuditFilter{After: after.ID}, pageRows)
	}, func(a *repo.AuditRecord) (err error) {
		stream := func(extension string, content repo.Content) contentLine {
			line := contentLine{Size: content.Size, SHA256: content.SHA256}
			if content.Size > 0 && err == nil {
				line.File = auditFolder + safePart(a.ID) + extension
				err = sources.Encode(source{Path: line.File, Element: line.File, Modified: a.Time, Content: content})
			}
			return line
		}
		line := auditLine{a.ID, a.Time, a.Caller, a.Object, a.Operation, a.Info, stream(".input", a.Input), stream(".output", a.Output)}
		return errors.Join(err, lines.Encode(line))
	})
}
