-- +goose Up
-- Times and stamps are Unix milliseconds. docs/design.md explains the tables.
-- Text that is sorted or compared uses byte order, as it does in SQLite.

-- One row. Writers lock it, which is what keeps the log in commit order.
CREATE TABLE head (
    log_id     BIGINT NOT NULL,
    handle_seq BIGINT NOT NULL,
    objects    BIGINT NOT NULL,
    elements   BIGINT NOT NULL,
    bytes      BIGINT NOT NULL,
    handles    BIGINT NOT NULL
);
INSERT INTO head VALUES (0, 0, 0, 0, 0, 0);

CREATE TABLE objects (
    num        BIGINT PRIMARY KEY,
    key        TEXT COLLATE "C" NOT NULL UNIQUE,
    id         TEXT NOT NULL,
    creator    TEXT NOT NULL,
    created    BIGINT NOT NULL,
    modified   BIGINT NOT NULL,
    added      BIGINT NOT NULL,
    deleted    BIGINT NOT NULL,
    attributes TEXT NOT NULL
);

CREATE TABLE elements (
    object     BIGINT NOT NULL,
    name       TEXT COLLATE "C" NOT NULL,
    size       BIGINT NOT NULL,
    sha256     TEXT NOT NULL,
    blob       TEXT COLLATE "C" NOT NULL,
    created    BIGINT NOT NULL,
    modified   BIGINT NOT NULL,
    stamp      BIGINT NOT NULL,
    deleted    BIGINT NOT NULL,
    attributes TEXT NOT NULL,
    data       BYTEA,
    PRIMARY KEY (object, name)
);
CREATE INDEX elements_by_blob ON elements (blob) WHERE blob <> '';

CREATE TABLE log (
    id      BIGINT PRIMARY KEY,
    kind    TEXT NOT NULL,
    object  TEXT NOT NULL,
    element TEXT NOT NULL,
    stamp   BIGINT NOT NULL,
    details TEXT NOT NULL
);

CREATE TABLE handles (
    seq     BIGINT PRIMARY KEY,
    key     TEXT COLLATE "C" NOT NULL UNIQUE,
    name    TEXT NOT NULL,
    home    BOOLEAN NOT NULL,
    deleted BOOLEAN NOT NULL,
    stamp   BIGINT NOT NULL,
    record  BYTEA NOT NULL
);
CREATE INDEX homed_prefixes ON handles (key) WHERE home;

CREATE TABLE state (
    key   TEXT COLLATE "C" PRIMARY KEY,
    value BYTEA NOT NULL
);

CREATE TABLE garbage (
    blob  TEXT COLLATE "C" PRIMARY KEY,
    since BIGINT NOT NULL
);

CREATE TABLE audit (
    id            TEXT COLLATE "C" PRIMARY KEY,
    time          BIGINT NOT NULL,
    caller        TEXT COLLATE "C" NOT NULL,
    object        TEXT COLLATE "C" NOT NULL,
    operation     TEXT COLLATE "C" NOT NULL,
    info          BYTEA,
    input_size    BIGINT NOT NULL,
    input_sha256  TEXT NOT NULL,
    input_blob    TEXT COLLATE "C" NOT NULL,
    output_size   BIGINT NOT NULL,
    output_sha256 TEXT NOT NULL,
    output_blob   TEXT COLLATE "C" NOT NULL,
    input_data    BYTEA,
    output_data   BYTEA
);
CREATE INDEX audit_by_time ON audit (time);
CREATE INDEX audit_by_input ON audit (input_blob) WHERE input_blob <> '';
CREATE INDEX audit_by_output ON audit (output_blob) WHERE output_blob <> '';
