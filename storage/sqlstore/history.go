package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"

	"github.com/dorepo/dorepo/repo"
)

const (
	versionColumns = "seq, object, delta_id, pruned, manifest"
	deltaColumns   = "object, version, position, entry, name"
)

var (
	versionsTable = newTable("versions", versionColumns+", time, hash", "seq", "object", "time", "hash")
	deltasTable   = newTable("deltas", deltaColumns+", sha256, extends", "object, name, version")
)

var _ repo.HistoryReader = reader{}

func scanVersion(rows *sql.Rows) (*repo.Version, int, error) {
	var v repo.Version
	var manifest []byte
	err := rows.Scan(&v.Seq, &v.Object, &v.DeltaID, &v.Pruned, &manifest)
	return &v, len(manifest), errors.Join(err, json.Unmarshal(manifest, &v))
}

func scanDelta(rows *sql.Rows) (*repo.Delta, int, error) {
	var d repo.Delta
	var entry []byte
	err := rows.Scan(&d.Object, &d.Version, &d.Position, &entry, &d.Name)
	return &d, len(entry), errors.Join(err, json.Unmarshal(entry, &d))
}

func (r reader) versions(ctx context.Context, where string, args ...any) ([]*repo.Version, error) {
	return list(ctx, r.statements, scanVersion, "SELECT "+versionColumns+" FROM versions WHERE "+where, args...)
}

func (r reader) deltas(ctx context.Context, where string, args ...any) ([]*repo.Delta, error) {
	return list(ctx, r.statements, scanDelta, "SELECT "+deltaColumns+" FROM deltas WHERE "+where, args...)
}

func (r reader) VersionLog(ctx context.Context, after int64, limit int) ([]*repo.Version, error) {
	return r.versions(ctx, "seq > ? ORDER BY seq LIMIT ?", after, limit)
}

func (r reader) Versions(ctx context.Context, after *repo.Version, skip int64, limit int) ([]*repo.Version, error) {
	return r.versions(ctx, "object = ? AND (time, hash) > (?, ?) ORDER BY time, hash LIMIT ? OFFSET ?", after.Object, after.Time, after.Hash, limit, skip)
}

func (r reader) VersionsBefore(ctx context.Context, before *repo.Version, limit int) ([]*repo.Version, error) {
	return r.versions(ctx, "object = ? AND (time, hash) < (?, ?) ORDER BY time DESC, hash DESC LIMIT ?", before.Object, before.Time, before.Hash, limit)
}

func (r reader) CountVersionsBefore(ctx context.Context, before *repo.Version) (int64, error) {
	return first(ctx, r.statements, scanColumn[int64],
		"SELECT count(*) FROM versions WHERE object = ? AND (time, hash) < (?, ?)", before.Object, before.Time, before.Hash)
}

func (r reader) VersionsByHash(ctx context.Context, object int64, prefix string, limit int) ([]*repo.Version, error) {
	return r.versions(ctx, "object = ? AND hash >= ? AND hash < ? ORDER BY hash LIMIT ?", object, prefix, prefix+"g", limit)
}

func (r reader) DeltasByVersion(ctx context.Context, after *repo.Delta, last int64, limit int) ([]*repo.Delta, error) {
	return r.deltas(ctx, "object = ? AND (version, position) > (?, ?) AND version <= ? ORDER BY version, position LIMIT ?",
		after.Object, after.Version, after.Position, last, limit)
}

func (r reader) DeltasByName(ctx context.Context, after *repo.Delta, limit int) ([]*repo.Delta, error) {
	return r.deltas(ctx, "object = ? AND (name, version) > (?, ?) ORDER BY name, version LIMIT ?", after.Object, after.Name, after.Version, limit)
}

func (r reader) DeltasBefore(ctx context.Context, before *repo.Delta, limit int) ([]*repo.Delta, error) {
	// As a row, the name cannot be left to a filter on the index by version.
	return r.deltas(ctx, "object = ? AND (name, version) < (?, ?) AND name >= ? ORDER BY name DESC, version DESC LIMIT ?",
		before.Object, before.Name, before.Version, before.Name, limit)
}

func (r reader) LastDeltaNaming(ctx context.Context, object int64, name, sha256 string) (*repo.Delta, error) {
	found, err := r.deltas(ctx, "object = ? AND name >= ? AND name <= ? AND (sha256 = ? OR extends = ?) ORDER BY name DESC, version DESC LIMIT 1",
		object, name, name, sha256, sha256)
	if len(found) == 0 {
		return nil, err
	}
	return found[0], err
}

func (r reader) DeletedObjects(ctx context.Context, before *repo.Object, limit int) ([]*repo.Object, error) {
	return list(ctx, r.statements, scanObject,
		"SELECT "+objectColumns+" FROM objects WHERE added <= deleted AND (deleted, num) < (?, ?) ORDER BY deleted DESC, num DESC LIMIT ?",
		before.Deleted, before.Num, limit)
}

func (r reader) Usage(ctx context.Context, owner string) (int64, error) {
	return first(ctx, r.statements, scanColumn[int64], "SELECT bytes FROM usage WHERE owner = ?", owner)
}

func (w *writer) history(batch *repo.HistoryBatch) {
	for _, v := range batch.Versions {
		w.insert(versionsTable, v.Seq, v.Object, v.DeltaID, v.Pruned, encode(v), v.Time, v.Hash)
	}
	for _, d := range batch.Deltas {
		w.insert(deltasTable, d.Object, d.Version, d.Position, encode(d), d.Name, d.SHA256, d.Extends)
	}
	for _, v := range batch.DroppedVersions {
		w.exec("DELETE FROM versions WHERE seq = ?", v.Seq)
	}
	for _, d := range batch.DroppedDeltas {
		w.exec("DELETE FROM deltas WHERE object = ? AND name = ? AND version = ?", d.Object, d.Name, d.Version)
	}
	for _, id := range batch.DroppedLog {
		w.exec("DELETE FROM log WHERE id = ?", id)
	}
	for owner, bytes := range batch.Usage {
		w.exec("INSERT INTO usage (owner, bytes) VALUES (?, ?) ON CONFLICT (owner) DO UPDATE SET bytes = usage.bytes + excluded.bytes", owner, bytes)
	}
}

// Compact rewrites a SQLite database, so that neither its file nor its log
// keeps anything of removed rows. Writers wait meanwhile. Postgres's files are its own.
func (s *Store) Compact(ctx context.Context) error {
	if s.dialect.shared {
		return nil
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if _, err := s.db.ExecContext(ctx, "VACUUM"); err != nil {
		return err
	}
	var busy, frames, copied int
	if err := s.db.QueryRowContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)").Scan(&busy, &frames, &copied); err != nil || busy == 0 {
		return err
	}
	return errors.New("a reader, such as a backup, keeps the database's log from being emptied")
}
