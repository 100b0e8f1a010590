package backup

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/dorepo/dorepo/repo"
)

// historyReader is what a store's snapshot offers if the store keeps history.
type historyReader interface {
	VersionLog(ctx context.Context, after int64, limit int) ([]*repo.Version, error)
	DeltaRange(ctx context.Context, after *repo.Delta, limit int) ([]*repo.Delta, error)
}

// recounter is a Store that can work out from its rows what each object and owner has stored.
type recounter interface {
	Recount(ctx context.Context) error
}

type versionLine struct {
	Seq    int64 `json:"seq"`
	Num    int64 `json:"num"`
	ID     int64 `json:"id"`
	Pruned bool  `json:"pruned,omitempty"`
	repo.Version
}

type deltaLine struct {
	Num      int64 `json:"num"`
	ID       int64 `json:"id"`
	Position int64 `json:"position"`
	repo.Delta
}

// keptLine is bytes that an element once had.
type keptLine struct {
	Object string `json:"object"`
	Name   string `json:"name"`
	contentLine
	Num   int64 `json:"num"`
	Stamp int64 `json:"stamp"`
}

func (s *snapshot) history() error {
	rows, ok := s.rows.(historyReader)
	if !ok {
		return nil
	}
	versions, deltas := s.lines(versionsFile), s.lines(deltasFile)
	err := eachRow(s.ctx, &repo.Version{}, func(after *repo.Version) ([]*repo.Version, error) {
		return rows.VersionLog(s.ctx, after.Seq, pageRows)
	}, func(v *repo.Version) error {
		return versions.Encode(versionLine{v.Seq, v.Object, v.DeltaID, v.Pruned, *v})
	})
	if err != nil {
		return err
	}
	return eachRow(s.ctx, &repo.Delta{}, func(after *repo.Delta) ([]*repo.Delta, error) {
		return rows.DeltaRange(s.ctx, after, pageRows)
	}, func(d *repo.Delta) error { return deltas.Encode(deltaLine{d.Object, d.Version, d.Position, *d}) })
}

// kept copies the earlier bytes of some objects. Their rows are under the negative of the Num, so the last object's come first.
func (s *snapshot) kept(objects []*repo.Object, lines *json.Encoder, sources *gob.Encoder) error {
	first, count := objects[0].Num, 0
	return eachRow(s.ctx, &repo.Element{Object: -objects[len(objects)-1].Num}, func(after *repo.Element) ([]*repo.Element, error) {
		return s.rows.ElementRange(s.ctx, after, -first, true, pageRows)
	}, func(e *repo.Element) error {
		for objects[len(objects)-1].Num > -e.Object {
			objects = objects[:len(objects)-1]
		}
		count++
		id, name := objects[len(objects)-1].ID, strings.TrimPrefix(e.Name, e.SHA256)
		file := fmt.Sprintf("%s%d/%d~%s", historyFolder, -e.Object, count, safePart(name))
		if err := sources.Encode(source{file, id, name, e.Modified, e.Content}); err != nil {
			return err
		}
		return lines.Encode(keptLine{id, name, contentLine{file, e.Size, e.SHA256}, -e.Object, e.Stamp})
	})
}

func (l *loader) history() error {
	if l.archive.manifest.Version < 2 {
		return nil
	}
	if err := loadLines(l, versionsFile, l.version); err != nil {
		return err
	}
	if err := loadLines(l, deltasFile, l.delta); err != nil {
		return err
	}
	return loadLines(l, keptFile, l.kept)
}

func (l *loader) version(line *versionLine) error {
	v := line.Version
	v.Seq, v.Object, v.DeltaID, v.Pruned = line.Seq, line.Num, line.ID, line.Pruned
	if v.Seq <= l.head.History || v.Object <= 0 || v.Object > l.lastObject || !storable(v.Hash) {
		return errBadRow
	}
	l.head.History, l.batch.History.Versions = v.Seq, append(l.batch.History.Versions, &v)
	return nil
}

func (l *loader) delta(line *deltaLine) error {
	d := line.Delta
	d.Object, d.Version, d.Position = line.Num, line.ID, line.Position
	if d.Object <= 0 || d.Object > l.lastObject || !storable(d.Name, d.SHA256, d.Extends) {
		return errBadRow
	}
	l.batch.History.Deltas = append(l.batch.History.Deltas, &d)
	return nil
}

func (l *loader) kept(line *keptLine) error {
	if line.Num <= 0 || line.Num > l.lastObject || line.File == "" || line.Stamp <= 0 || len(line.SHA256) != 64 || !storable(line.Name) {
		return errBadRow
	}
	row := &repo.Element{Object: -line.Num, Name: line.SHA256 + line.Name, Modified: line.Stamp, Stamp: line.Stamp}
	l.head.Stored, l.batch.Elements = l.head.Stored+line.Size, append(l.batch.Elements, row)
	return l.content(&row.Content, line.contentLine, repo.Damage{ObjectID: line.Object, Element: line.Name, Earlier: true})
}
