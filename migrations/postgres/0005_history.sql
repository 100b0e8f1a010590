-- +goose Up
ALTER TABLE head ADD COLUMN history BIGINT NOT NULL DEFAULT 0;
ALTER TABLE head ADD COLUMN stored BIGINT NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN version TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN version_time BIGINT NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN bytes BIGINT NOT NULL DEFAULT 0;
CREATE INDEX deleted_objects ON objects (deleted, num) WHERE added <= deleted;

CREATE TABLE versions (
    seq      BIGINT PRIMARY KEY,
    object   BIGINT NOT NULL,
    time     BIGINT NOT NULL,
    hash     TEXT COLLATE "C" NOT NULL,
    delta_id BIGINT NOT NULL,
    pruned   BOOLEAN NOT NULL,
    manifest TEXT NOT NULL
);
CREATE INDEX versions_by_time ON versions (object, time, hash);
CREATE UNIQUE INDEX versions_by_hash ON versions (object, hash);

CREATE TABLE deltas (
    object   BIGINT NOT NULL,
    name     TEXT COLLATE "C" NOT NULL,
    version  BIGINT NOT NULL,
    position BIGINT NOT NULL,
    sha256   TEXT NOT NULL,
    extends  TEXT NOT NULL,
    entry    TEXT NOT NULL,
    PRIMARY KEY (object, name, version)
);
CREATE INDEX deltas_by_version ON deltas (object, version, position);

CREATE TABLE usage (
    owner TEXT COLLATE "C" PRIMARY KEY,
    bytes BIGINT NOT NULL
);

UPDATE objects SET bytes = (SELECT COALESCE(sum(size), 0) FROM elements WHERE object = num);
INSERT INTO usage SELECT lower(creator COLLATE "C"), sum(bytes) FROM objects GROUP BY 1;
UPDATE head SET commits = commits + 1, stored = bytes;
