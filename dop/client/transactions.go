package client

import (
	"context"
	"errors"
	"io"
	"iter"

	"github.com/dorepo/dorepo/dop"
)

// Transaction is one record of a repository's log.
type Transaction struct {
	ID         int64  // the cursor; it always grows
	Type       string // add, del, update_element, del_element, update_attribute, delete_attribute or comment
	Object     string
	Element    string
	Time       int64             // Unix milliseconds of the change, or 0 if ID stands for it
	Attributes map[string]string // of delete_attribute, only the keys count
	Pairs      dop.Pairs         // the whole record as it came; Push ignores it
}

// Transactions lists the repository's log after the given ID; 0 starts at the
// beginning. Any extra parameters go to the server as they are.
func (c *Client) Transactions(ctx context.Context, after int64, extra ...dop.Pair) iter.Seq2[Transaction, error] {
	var params dop.Pairs
	params.AddInt("txn_id", after)
	params = append(params, extra...)
	return sequence(func() (*dop.Stream, error) { return c.call(ctx, "", dop.OpGetTransactions, params) }, nextTransaction)
}

func nextTransaction(stream *dop.Stream) (Transaction, error) {
	m, err := nextMessage(stream)
	if err != nil {
		return Transaction{}, err
	}
	t := Transaction{Type: m.Get("txn_type"), Object: m.Get("object_id"), Element: m.Get("elementid"), Pairs: m.Pairs}
	if attributes := m.Sub("att"); attributes != nil {
		t.Attributes = attributes.Map()
	}
	var idErr, timeErr error
	t.ID, idErr = m.Int("tstamp", 0)
	t.Time, timeErr = m.Int("atstamp", 0)
	if err := errors.Join(idErr, timeErr); err != nil {
		return t, dop.Errorf(dop.ErrProtocol, "read a transaction: %w", err)
	}
	return t, nil
}

// Push has the repository apply another server's transaction. data is the
// element's content for an update_element, and nil otherwise.
func (c *Client) Push(ctx context.Context, t Transaction, data io.Reader, extra ...dop.Pair) error {
	params := dop.NewPairs("txn_type", t.Type, "object_id", t.Object)
	optional(&params, "elementid", t.Element)
	params.AddInt("tstamp", t.ID)
	params.AddInt("atstamp", t.Time)
	params.AddMap("att", t.Attributes)
	params = append(params, extra...)
	if data == nil {
		return c.do(ctx, "", dop.OpPushTransaction, params)
	}
	_, err := c.upload(ctx, dop.Request{Operation: dop.OpPushTransaction, Params: params}, data)
	return err
}
