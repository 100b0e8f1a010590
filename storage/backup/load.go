package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

// A commit takes this many rows, or about this many bytes of them.
const (
	batchRows  = 4000
	batchBytes = 8 << 20
)

var errBadRow = errors.New("not a valid row")

// loader reads an archive into a store. Without a store, it only checks.
type loader struct {
	ctx     context.Context
	archive *Archive
	store   Store
	repo    *repo.Repository
	run     string

	head                    repo.Head
	lastObject, lastElement int64
	lastName, lastAudit     string

	batch       *repo.Batch
	rows, bytes int
	upload      *repo.Upload // of the batch
	uploading   *errgroup.Group
}

func (l *loader) load() error {
	l.begin()
	defer l.abandon()
	for _, step := range []func() error{
		func() error { return loadLines(l, stateFile, l.state) },
		func() error { return loadLines(l, objectsFile, l.object) },
		func() error { return loadLines(l, handlesFile, l.handle) },
		func() error { return loadLines(l, logFile, l.transaction) },
		func() error { return loadLines(l, elementsFile, l.element) },
		l.history,
		func() error { return loadLines(l, auditFile, l.audit) },
		l.archive.readEnd, l.flush,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	m := &l.archive.manifest
	l.head.Log, l.head.HandleLog = max(l.head.Log, l.lastObject, m.LastTransaction), max(l.head.HandleLog, m.LastHandleChange)
	l.head.History, l.head.Stored = max(l.head.History, m.LastVersion), l.head.Stored+l.head.Bytes
	return nil
}

// loadLines adds a file's rows. Rows that name files are spooled, to be read in step with those files.
func loadLines[Line any](l *loader, name string, add func(*Line) error) error {
	file, err := l.archive.expect(name)
	if err != nil {
		return err
	}
	var lines io.Reader = contextReader{l.ctx, file}
	if spooled := l.archive.spools[name]; spooled != nil {
		if _, err := io.Copy(spooled, lines); err != nil {
			return err
		}
		if lines, err = l.archive.spools.reread(name); err != nil {
			return err
		}
	}
	return eachLine(name, lines, func(line *Line, size int) error {
		if err := add(line); err != nil {
			return err
		}
		if l.rows, l.bytes = l.rows+1, l.bytes+size; l.rows >= batchRows || l.bytes >= batchBytes {
			return l.flush()
		}
		return l.ctx.Err()
	})
}

func (l *loader) begin() {
	l.batch, l.rows, l.bytes = &repo.Batch{Handles: map[string]*handle.Record{}, State: map[string][]byte{}}, 0, 0
	l.uploading = &errgroup.Group{}
	if l.uploading.SetLimit(parallelFiles); l.store != nil {
		l.upload = l.repo.NewUpload()
	}
}

func (l *loader) abandon() {
	if _ = l.uploading.Wait(); l.upload != nil { // flush has reported any failure that matters
		l.upload.Close()
	}
}

func (l *loader) flush() error {
	err := l.uploading.Wait()
	if err == nil && l.store != nil {
		l.batch.Head = l.head
		err = l.commit(l.batch)
	}
	l.abandon()
	l.begin()
	return err
}

func storable(texts ...string) bool { return !strings.Contains(strings.Join(texts, ""), "\x00") }

func (l *loader) state(line *stateLine) error {
	if strings.HasPrefix(line.Key, localState) || !storable(line.Key) {
		return errBadRow
	}
	l.batch.State[line.Key] = line.Value
	return nil
}

func (l *loader) object(o *objectLine) error {
	if o.Num <= l.lastObject || o.ID == "" || !storable(o.ID, o.Creator, o.Version) {
		return errBadRow
	}
	object := &repo.Object{
		Num: o.Num, Key: l.archive.Server.Case.Key(o.ID), ID: o.ID, Creator: o.Creator,
		Created: o.Created, Modified: o.Modified, Added: o.Added, Deleted: o.Deleted, Attributes: o.Attributes,
		Revision: o.Revision, Version: o.Version, VersionTime: o.VersionTime,
	}
	if l.lastObject, l.batch.Objects = o.Num, append(l.batch.Objects, object); object.Live() {
		l.head.Objects++
	}
	return nil
}

func (l *loader) handle(h *handleLine) error {
	values, err := handle.UnmarshalValues(h.Encoded)
	if err != nil || h.Seq <= l.head.HandleLog || h.Name == "" || !storable(h.Name) {
		return errBadRow
	}
	l.batch.Handles[l.archive.Server.Case.Key(h.Name)] = &handle.Record{Name: h.Name, Home: h.Home, Values: values, Deleted: h.Deleted, Stamp: h.Stamp, Seq: h.Seq}
	if l.head.HandleLog = h.Seq; !h.Home && !h.Deleted {
		l.head.Handles++
	}
	return nil
}

func (l *loader) transaction(t *logLine) error {
	if t.ID <= l.head.Log || !storable(string(t.Kind), t.Object, t.Element) {
		return errBadRow
	}
	l.head.Log = t.ID
	l.batch.Log = append(l.batch.Log, &repo.Transaction{ID: t.ID, Kind: t.Kind, ObjectID: t.Object, Element: t.Element, Stamp: t.Stamp, Details: t.Details})
	return nil
}

func (l *loader) element(e *elementLine) error {
	element := &repo.Element{
		Object: e.Num, Name: e.Name, Created: e.Created, Modified: e.Modified, Stamp: e.Stamp, Deleted: e.Deleted, Attributes: e.Attributes,
	}
	inOrder := e.Num > l.lastElement || e.Num == l.lastElement && e.Name > l.lastName
	if !inOrder || e.Num > l.lastObject || e.Name == "" || !storable(e.Name) || element.Live() != (e.File != "") {
		return errBadRow
	}
	l.lastElement, l.lastName, l.batch.Elements = e.Num, e.Name, append(l.batch.Elements, element)
	if l.head.Bytes += e.Size; element.Live() {
		l.head.Elements++
	}
	return l.content(&element.Content, e.contentLine, repo.Damage{ObjectID: e.Object, Element: e.Name})
}

func (l *loader) audit(a *auditLine) error {
	if a.ID <= l.lastAudit || !storable(a.ID, a.Caller, a.Object, a.Operation) {
		return errBadRow
	}
	record := &repo.AuditRecord{ID: a.ID, Time: a.Time, Caller: a.Caller, Object: a.Object, Operation: a.Operation, Info: a.Info}
	l.lastAudit, l.batch.Audit = a.ID, append(l.batch.Audit, record)
	if err := l.content(&record.Input, a.Input, repo.Damage{Element: a.Input.File}); err != nil {
		return err
	}
	return l.content(&record.Output, a.Output, repo.Damage{Element: a.Output.File})
}

// content stores the next file, and fills in where, by the next flush. The row
// keeps its own size and SHA-256, so that what was damaged is still seen to be.
func (l *loader) content(content *repo.Content, line contentLine, whose repo.Damage) error {
	if line.Size < 0 || !storable(line.SHA256) {
		return errBadRow
	}
	if *content = (repo.Content{Size: line.Size, SHA256: line.SHA256}); line.File == "" {
		return nil
	}
	file, err := l.archive.find(line.File)
	switch {
	case err != nil:
		return err
	case file == nil && l.archive.ahead == nil:
		return corrupt("it is cut short before %q", line.File)
	case file == nil:
		whose.Missing = true
		l.archive.noteDamage(line.File, whose)
		return nil
	case file.size != line.Size:
		return corrupt("%q has %d bytes, not %d", line.File, file.size, line.Size)
	}
	if err := l.keep(content, whose.Element, file); err != nil {
		return err
	}
	if file.sum != line.SHA256 {
		l.archive.noteDamage(line.File, whose)
	}
	return nil
}

// keep reads all of a file. A small one is stored in the background.
func (l *loader) keep(content *repo.Content, name string, file *entry) error {
	body := withProgress(contextReader{l.ctx, file}, l.archive.options.Progress)
	upload := l.upload
	add := func(body io.Reader) error {
		added, err := upload.Add(l.ctx, name, body)
		if content.Blob, content.Data = added.Blob, added.Data; err != nil && !errors.Is(err, ErrCorrupt) {
			return fmt.Errorf("storing %q: %w", file.path, err)
		}
		return err
	}
	if upload == nil {
		_, err := io.Copy(io.Discard, body)
		return err
	}
	// The batch may keep a copy of the bytes.
	if l.bytes += int(min(file.size, batchBytes)); file.size > smallBytes {
		return add(body)
	}
	data := bytes.NewBuffer(make([]byte, 0, file.size+bytes.MinRead))
	if _, err := data.ReadFrom(body); err != nil {
		return err
	}
	l.uploading.Go(func() error { return add(data) })
	return nil
}
