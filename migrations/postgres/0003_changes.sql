-- +goose Up
-- Writers take head first, and so must this, or the two could deadlock.
ALTER TABLE head ADD COLUMN commits BIGINT NOT NULL DEFAULT 0;

-- A server of an earlier release may still be running. It does not count its
-- commits, so this refuses its writes and stops its sweeper; it can still read.
-- +goose StatementBegin
CREATE FUNCTION refuse_earlier_release() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'a newer dorepo has upgraded this database; upgrade this server too';
END $$;
-- +goose StatementEnd
CREATE TRIGGER earlier_release BEFORE UPDATE ON head
    FOR EACH ROW WHEN (NEW.commits = OLD.commits) EXECUTE FUNCTION refuse_earlier_release();

CREATE INDEX log_by_object ON log (lower(object COLLATE "C"), id);
ALTER TABLE objects ADD COLUMN revision BIGINT NOT NULL DEFAULT 0, ADD COLUMN settling BOOLEAN NOT NULL DEFAULT false;
