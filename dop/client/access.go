package client

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/xml"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
)

// Credentials returns the unexpired certificates that an object holds, each in DER.
func (c *Client) Credentials(ctx context.Context, id string) ([][]byte, error) {
	const maxList = 16 << 20
	stream, err := c.call(ctx, id, dop.OpGetCredentials, nil)
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	data, err := io.ReadAll(io.LimitReader(stream, maxList))
	if err != nil {
		return nil, err
	}
	var list struct {
		Certificates []string `xml:"certificate"`
	}
	if err := xml.Unmarshal(data, &list); err != nil {
		return nil, dop.Errorf(dop.ErrProtocol, "read the list of credentials: %w", err)
	}
	certificates := make([][]byte, len(list.Certificates))
	for i, text := range list.Certificates {
		if certificates[i], err = hex.DecodeString(strings.TrimSpace(text)); err != nil {
			return nil, dop.Errorf(dop.ErrProtocol, "read the list of credentials: %w", err)
		}
	}
	return certificates, nil
}

// AddCredential stores a certificate, in DER, in the object that is its subject.
func (c *Client) AddCredential(ctx context.Context, id string, certificate []byte) error {
	_, err := c.upload(ctx, dop.Request{Object: id, Operation: dop.OpAddCredential}, bytes.NewReader(certificate))
	return err
}

// GrantKey adds a key, already encrypted for its recipient, to an object as a new element.
func (c *Client) GrantKey(ctx context.Context, id string, key io.Reader) error {
	_, err := c.upload(ctx, dop.Request{Object: id, Operation: dop.OpGrantKey}, key)
	return err
}

// Allowed reports whether a request would be permitted for user or, if user is empty, for the caller.
func (c *Client) Allowed(ctx context.Context, user string, request dop.Request) (bool, error) {
	params := dop.NewPairs("operationid", request.Operation)
	optional(&params, "userid", user)
	params.AddSub("params", request.Params)
	return result(c.ask(ctx, request.Object, dop.OpCheckAccess, params))
}

// AuditQuery selects audit records. A field left at zero matches all.
type AuditQuery struct {
	Object, Caller, Operation string
	Start, End                time.Time
}

// AuditRecords lists the IDs of the repository's audit records that match.
func (c *Client) AuditRecords(ctx context.Context, query AuditQuery) iter.Seq2[string, error] {
	var params dop.Pairs
	optional(&params, "objectid", query.Object)
	optional(&params, "callerid", query.Caller)
	optional(&params, "opid", query.Operation)
	if !query.Start.IsZero() {
		params.AddInt("starttime", query.Start.UnixMilli())
	}
	if !query.End.IsZero() {
		params.AddInt("endtime", query.End.UnixMilli())
	}
	return c.lines(ctx, "", dop.OpQueryAudit, params)
}

// AuditRecord opens one part of an audit record: "in", "out", "info" or "datetime". It must be closed.
func (c *Client) AuditRecord(ctx context.Context, record, part string) (io.ReadCloser, error) {
	return c.output(ctx, "", dop.OpGetAudit, dop.NewPairs("txnid", record, "txnpart", part))
}
