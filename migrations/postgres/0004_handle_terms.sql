-- +goose Up
-- The index for reverse lookup. It is made from the table handles, up to the seq
-- in handle_terms_position, and rebuilds itself if that is set to 0.

CREATE TABLE handle_terms_position (seq BIGINT NOT NULL);
INSERT INTO handle_terms_position VALUES (0);

-- A term is a value's type in lower case, a zero byte, and the start of its data.
CREATE TABLE handle_terms (
    key  TEXT COLLATE "C" NOT NULL,
    term BYTEA NOT NULL,
    PRIMARY KEY (term, key)
);
CREATE INDEX handle_terms_by_key ON handle_terms (key);
