-- +goose Up
-- The search index. It is made from the other tables, and rebuilds itself if
-- search_position is emptied.

-- One row. The server that is indexing locks it.
CREATE TABLE search_position (
    source  TEXT NOT NULL,
    objects BIGINT NOT NULL,
    log     BIGINT NOT NULL
);
INSERT INTO search_position VALUES ('', 0, 0);

-- A row for each object, with an empty element, and one for each element.
CREATE TABLE search_entries (
    object  BIGINT NOT NULL,
    element TEXT COLLATE "C" NOT NULL,
    owner   BYTEA,
    fields  BYTEA NOT NULL,
    terms   TSVECTOR NOT NULL,
    PRIMARY KEY (object, element)
);
CREATE INDEX search_entries_by_term ON search_entries USING gin (terms);
