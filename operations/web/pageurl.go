package web

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/rest"
	"github.com/dorepo/dorepo/operations"
)

const (
	// TypePublicURL values, in the handle PREFIX/DOREPO.PUBLIC_URL, are the public URLs that
	// the repository's servers have or had. By them every copy knows a link to its own pages.
	TypePublicURL = "DOREPO.PUBLIC_URL"
	// OpRelink is the DOP operation that points objects' handles at this server's
	// pages. It answers with the "url", and how many handles it "changed", or with "dryrun" would.
	OpRelink = "dorepo/relink-handles"

	// pageIndex is far from the indexes that people and scripts choose.
	pageIndex = 9000
)

// PageValue returns the value by which any Handle proxy reaches an object's landing page.
func PageValue(publicURL, id string) handle.Value {
	link, _ := handleLink(id)
	return handle.NewValue(pageIndex, handle.TypeURL, []byte(strings.TrimSuffix(publicURL, "/")+link))
}

// isPageValue reports whether v is an object's page at a public URL that the repository has or had.
func (s *Site) isPageValue(ctx context.Context, v handle.Value, id string) bool {
	link, _ := handleLink(id)
	origin, found := strings.CutSuffix(string(v.Data), link)
	if !found || !v.Is(handle.TypeURL) {
		return false
	}
	own, err := s.repo.Handles().Get(ctx, s.prefix+"/"+TypePublicURL)
	return origin == s.options.PublicURL && origin != "" || err == nil && slices.ContainsFunc(own.Values, func(known handle.Value) bool {
		return known.Is(TypePublicURL) && string(known.Data) == origin
	})
}

var redirectTypes = []string{handle.TypeURL + ".", handle.TypeAlias, "10320/loc"}

// destinations returns the values by which a proxy would redirect a handle, less the one that PageValue gave it.
func (s *Site) destinations(ctx context.Context, record *handle.Record) (others []handle.Value, hasPage bool) {
	for _, v := range handle.Select(record.Values, nil, redirectTypes) {
		if v.Index == pageIndex && s.isPageValue(ctx, v, record.Name) {
			hasPage = true
		} else if v.Permissions&handle.PublicRead != 0 {
			others = append(others, v)
		}
	}
	return others, hasPage
}

// forProxy has the proxy choose among an object's other destinations, since its page would lead back to the proxy.
func (s *Site) forProxy(r *http.Request) *http.Request {
	name, _ := rest.NameInPath(r)
	if _, ok := handleLink(name); !ok || slices.ContainsFunc(proxyParams, r.URL.Query().Has) {
		return r
	}
	record, err := s.repo.Handles().Get(r.Context(), name)
	if err != nil {
		return r
	}
	others, hasPage := s.destinations(r.Context(), record)
	if !hasPage || slices.ContainsFunc(others, isAlias) { // an alias comes first, and would pass the parameters on
		return r
	}
	r = r.Clone(r.Context())
	for _, v := range others {
		r.URL.RawQuery += "&index=" + strconv.FormatUint(uint64(v.Index), 10)
	}
	return r
}

func isAlias(v handle.Value) bool {
	return v.Is(handle.TypeAlias) && handle.CheckName(strings.TrimSpace(string(v.Data))) == nil
}

func (s *Site) serveRelink(ctx context.Context, task *operations.Task, call *dop.Call) error {
	if s.options.PublicURL == "" {
		return dop.Errorf(dop.ErrBadRequest, "the server does not know its public URL; start it with --public-url")
	}
	const atOnce = 256 // so that they share a commit
	var changed atomic.Int64
	for after := int64(0); ; {
		page, err := s.repo.Handles().Changes(ctx, after, atOnce)
		if err != nil {
			return err
		} else if len(page) == 0 {
			return call.Send(dop.NewMessage("response", "url", s.options.PublicURL, "changed", strconv.FormatInt(changed.Load(), 10)))
		}
		var writes errgroup.Group
		for _, record := range page {
			values, err := s.relinked(ctx, record)
			if after = record.Seq; values == nil && err == nil {
				continue
			}
			writes.Go(func() error {
				if err == nil && task.Params.Get("dryrun") == "" {
					err = s.repo.Handles().Put(ctx, record.Name, values, record.Seq)
				}
				if errors.Is(err, handle.ErrConflict) {
					return nil // it comes again, later in the log
				}
				changed.Add(1)
				return err
			})
		}
		if err := errors.Join(writes.Wait(), ctx.Err()); err != nil {
			return err
		}
	}
}

// relinked returns the values of an object's handle with its page at the public
// URL, or nil if it has that, or has been made to lead elsewhere.
func (s *Site) relinked(ctx context.Context, record *handle.Record) ([]handle.Value, error) {
	if !slices.ContainsFunc(record.Values, func(v handle.Value) bool {
		return v.Is(handle.TypeObjectServer) && s.repo.Case().Equal(string(v.Data), s.service.ID())
	}) {
		return nil, nil
	}
	page, values := PageValue(s.options.PublicURL, record.Name), slices.Clone(record.Values)
	at := slices.IndexFunc(values, func(v handle.Value) bool { return s.isPageValue(ctx, v, record.Name) })
	if at < 0 {
		if handle.Select(values, []uint32{pageIndex}, redirectTypes) != nil {
			return nil, nil
		}
		at, values = len(values), append(values, page)
	} else if string(values[at].Data) == string(page.Data) {
		return nil, nil
	}
	values[at].Data, values[at].Timestamp = page.Data, uint32(time.Now().Unix())
	if object, err := s.repo.Lookup(ctx, record.Name); object == nil {
		return nil, err // without a page, the link would lead back to the proxy
	}
	return values, nil
}
