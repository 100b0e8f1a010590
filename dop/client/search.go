package client

import (
	"cmp"
	"context"
	"iter"
	"strings"

	"github.com/dorepo/dorepo/dop"
)

// Query is a search of a repository.
type Query struct {
	Text     string   // in Lucene's syntax
	PageSize int      // the server's default unless set
	Page     int      // from 0
	Sort     []string // fields, each perhaps followed by " DESC"
	Fields   []string // to return; the server's choice unless set
	UpToDate bool     // wait until the index has every change
}

// Hit is one object that a search found.
type Hit struct {
	Object, Repository string
	Fields             map[string]string
}

// Results is a page of hits. Range over All, or Close it.
type Results struct {
	Total  int64 // matches on all pages
	More   bool  // whether another page follows
	stream *dop.Stream
}

// Search searches the client's repository.
func (c *Client) Search(ctx context.Context, query Query) (*Results, error) {
	params := dop.NewPairs("query", query.Text)
	if query.PageSize != 0 {
		params.AddInt("pageSize", int64(query.PageSize))
	}
	if query.Page != 0 {
		params.AddInt("pageOffset", int64(query.Page))
	}
	optional(&params, "sortFields", strings.Join(query.Sort, ","))
	optional(&params, "returnedFields", strings.Join(query.Fields, ","))
	params.AddBool("indexUpToDate", query.UpToDate)
	stream, err := c.call(ctx, "", dop.OpSearch, params)
	if err != nil {
		return nil, err
	}
	info, err := nextMessage(stream)
	if err != nil {
		stream.Close()
		return nil, dop.Errorf(cmp.Or(dop.CodeOf(err), dop.ErrProtocol), "read the search's summary: %w", err)
	}
	results := &Results{stream: stream}
	results.Total, _ = info.Int("totalMatches", 0)
	results.More, _ = info.Bool("more", false)
	return results, nil
}

// All yields the hits, once, and then closes the results.
func (r *Results) All() iter.Seq2[Hit, error] {
	return sequence(func() (*dop.Stream, error) { return r.stream, nil }, func(stream *dop.Stream) (Hit, error) {
		m, err := nextMessage(stream)
		hit := Hit{Object: m.Get("objectid"), Repository: m.Get("repoid"), Fields: map[string]string{}}
		for _, pair := range m.Pairs {
			if name, ok := strings.CutPrefix(pair.Key, "field:"); ok {
				hit.Fields[name] = pair.Value
			}
		}
		return hit, err
	})
}

// Close ends the search.
func (r *Results) Close() error { return r.stream.Close() }
