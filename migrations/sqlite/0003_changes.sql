-- +goose Up
ALTER TABLE objects ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN settling INTEGER NOT NULL DEFAULT 0;
CREATE INDEX log_by_object ON log (lower(object));

-- On Postgres this keeps out a server of an earlier release. Here the data folder's lock does.
ALTER TABLE head ADD COLUMN commits INTEGER NOT NULL DEFAULT 0;
