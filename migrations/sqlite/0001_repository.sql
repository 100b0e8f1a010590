-- +goose Up
-- Times and stamps are Unix milliseconds. docs/design.md explains the tables.

-- One row: the ends of the two logs, and the totals.
CREATE TABLE head (
    log_id     INTEGER NOT NULL,
    handle_seq INTEGER NOT NULL,
    objects    INTEGER NOT NULL,
    elements   INTEGER NOT NULL,
    bytes      INTEGER NOT NULL,
    handles    INTEGER NOT NULL
) STRICT;
INSERT INTO head VALUES (0, 0, 0, 0, 0, 0);

CREATE TABLE objects (
    num        INTEGER PRIMARY KEY,
    key        TEXT NOT NULL UNIQUE,
    id         TEXT NOT NULL,
    creator    TEXT NOT NULL,
    created    INTEGER NOT NULL,
    modified   INTEGER NOT NULL,
    added      INTEGER NOT NULL,
    deleted    INTEGER NOT NULL,
    attributes TEXT NOT NULL
) STRICT;

CREATE TABLE elements (
    object     INTEGER NOT NULL,
    name       TEXT NOT NULL,
    size       INTEGER NOT NULL,
    sha256     TEXT NOT NULL,
    blob       TEXT NOT NULL,
    created    INTEGER NOT NULL,
    modified   INTEGER NOT NULL,
    stamp      INTEGER NOT NULL,
    deleted    INTEGER NOT NULL,
    attributes TEXT NOT NULL,
    data       BLOB,
    PRIMARY KEY (object, name)
) STRICT;
CREATE INDEX elements_by_blob ON elements (blob) WHERE blob <> '';

CREATE TABLE log (
    id      INTEGER PRIMARY KEY,
    kind    TEXT NOT NULL,
    object  TEXT NOT NULL,
    element TEXT NOT NULL,
    stamp   INTEGER NOT NULL,
    details TEXT NOT NULL
) STRICT;

CREATE TABLE handles (
    seq     INTEGER PRIMARY KEY,
    key     TEXT NOT NULL UNIQUE,
    name    TEXT NOT NULL,
    home    INTEGER NOT NULL,
    deleted INTEGER NOT NULL,
    stamp   INTEGER NOT NULL,
    record  BLOB NOT NULL
) STRICT;
CREATE INDEX homed_prefixes ON handles (key) WHERE home;

CREATE TABLE state (
    key   TEXT PRIMARY KEY,
    value BLOB NOT NULL
) STRICT;

CREATE TABLE garbage (
    blob  TEXT PRIMARY KEY,
    since INTEGER NOT NULL
) STRICT;

CREATE TABLE audit (
    id            TEXT PRIMARY KEY,
    time          INTEGER NOT NULL,
    caller        TEXT NOT NULL,
    object        TEXT NOT NULL,
    operation     TEXT NOT NULL,
    info          BLOB,
    input_size    INTEGER NOT NULL,
    input_sha256  TEXT NOT NULL,
    input_blob    TEXT NOT NULL,
    output_size   INTEGER NOT NULL,
    output_sha256 TEXT NOT NULL,
    output_blob   TEXT NOT NULL,
    input_data    BLOB,
    output_data   BLOB
) STRICT;
CREATE INDEX audit_by_time ON audit (time);
CREATE INDEX audit_by_input ON audit (input_blob) WHERE input_blob <> '';
CREATE INDEX audit_by_output ON audit (output_blob) WHERE output_blob <> '';
