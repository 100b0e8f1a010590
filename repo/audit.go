package repo

import (
	"context"
	"iter"
	"strings"

	"github.com/google/uuid"
)

// AuditRecord is the recording of one operation.
type AuditRecord struct {
	ID        string // a UUIDv7, so that IDs sort by time; set by AddAuditRecord
	Time      int64  // Unix milliseconds
	Caller    string
	Object    string
	Operation string
	Info      []byte

	// Input and Output come from an Upload that is still open.
	Input, Output Content
}

// AuditFilter selects audit records. Zero fields select all.
type AuditFilter struct {
	ID, After                 string // one record; those with a later ID
	Caller, Object, Operation string // each matched without ASCII case
	Start, End                int64  // Unix milliseconds, inclusive
}

// AddAuditRecord stores a record.
func (r *Repository) AddAuditRecord(ctx context.Context, record AuditRecord) error {
	id, err := uuid.NewV7()
	if err != nil {
		return err
	}
	record.ID = id.String()
	for _, text := range []*string{&record.Caller, &record.Object, &record.Operation} {
		*text = asStorable(*text)
	}
	return r.commit(ctx, func(d *draft) error {
		d.audit = append(d.audit, &record)
		return nil
	})
}

// AuditRecords lists the records that match filter, oldest first.
func (r *Repository) AuditRecords(ctx context.Context, filter AuditFilter) iter.Seq2[*AuditRecord, error] {
	for _, text := range []*string{&filter.ID, &filter.After, &filter.Caller, &filter.Object, &filter.Operation} {
		*text = asStorable(*text)
	}
	page := func(ctx context.Context, after string, limit int) ([]*AuditRecord, error) {
		rest := filter
		rest.After = after
		return r.store.Audit(ctx, rest, limit)
	}
	return paged(ctx, filter.After, page, func(record *AuditRecord) string { return record.ID })
}

// asStorable keeps a request with a malformed name from escaping the audit.
func asStorable(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}

func (r *Repository) expireAudit(ctx context.Context) error {
	if r.options.AuditRetention == 0 {
		return nil
	}
	return r.commit(ctx, func(d *draft) error {
		d.expireAudit = d.now - r.options.AuditRetention.Milliseconds()
		return nil
	})
}
