-- +goose Up
ALTER TABLE head ADD COLUMN history INTEGER NOT NULL DEFAULT 0;
ALTER TABLE head ADD COLUMN stored INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN version TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN version_time INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
CREATE INDEX deleted_objects ON objects (deleted, num) WHERE added <= deleted;

CREATE TABLE versions (
    seq      INTEGER PRIMARY KEY,
    object   INTEGER NOT NULL,
    time     INTEGER NOT NULL,
    hash     TEXT NOT NULL,
    delta_id INTEGER NOT NULL,
    pruned   INTEGER NOT NULL,
    manifest TEXT NOT NULL
) STRICT;
CREATE INDEX versions_by_time ON versions (object, time, hash);
CREATE UNIQUE INDEX versions_by_hash ON versions (object, hash);

CREATE TABLE deltas (
    object   INTEGER NOT NULL,
    name     TEXT NOT NULL,
    version  INTEGER NOT NULL,
    position INTEGER NOT NULL,
    sha256   TEXT NOT NULL,
    extends  TEXT NOT NULL,
    entry    TEXT NOT NULL,
    PRIMARY KEY (object, name, version)
) STRICT;
CREATE INDEX deltas_by_version ON deltas (object, version, position);

CREATE TABLE usage (
    owner TEXT PRIMARY KEY,
    bytes INTEGER NOT NULL
) STRICT;

UPDATE objects SET bytes = (SELECT COALESCE(sum(size), 0) FROM elements WHERE object = num);
INSERT INTO usage SELECT lower(creator), sum(bytes) FROM objects GROUP BY 1;
UPDATE head SET commits = commits + 1, stored = bytes;
