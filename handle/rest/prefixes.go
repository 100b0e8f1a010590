package rest

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"strconv"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// listing is what precedes the names of a list.
type listing struct {
	Code     wire.Code `json:"responseCode"`
	Prefix   string    `json:"prefix,omitempty"`
	Total    int64     `json:"totalCount,string"`
	Page     *int64    `json:"page,omitempty"`
	PageSize *int64    `json:"pageSize,omitempty"`
}

// window notes the page that is asked for, and returns which names are on it.
func (c *call) window(l *listing) (skip, count int64, err error) {
	page, badPage := strconv.ParseInt(cmp.Or(c.query.Get("page"), "0"), 10, 32)
	size, badSize := strconv.ParseInt(cmp.Or(c.query.Get("pageSize"), "-1"), 10, 32)
	if badPage != nil || badSize != nil {
		return 0, 0, badRequest("page and pageSize must be numbers")
	}
	if page < 0 || size < 0 {
		return 0, math.MaxInt64, nil
	}
	l.Page, l.PageSize = &page, &size
	return page * size, size, nil
}

// listHandles streams the names, since a prefix may have millions.
func (c *call) listHandles() error {
	const batch = 1000
	ctx, head := c.r.Context(), listing{Code: wire.CodeSuccess, Prefix: c.query.Get("prefix")}
	if head.Prefix == "" {
		return wire.Errorf(wire.CodeInvalidHandle, "name a handle in the path, or a prefix to list with ?prefix=")
	}
	skip, left, err := c.window(&head)
	if err != nil {
		return err
	}
	if head.Total, err = c.Server.Count(ctx, c.who, head.Prefix); err != nil {
		return err
	}
	if skip >= head.Total {
		left = 0
	}
	opening, _ := json.Marshal(head) // numbers and a string cannot fail
	end := c.begin(http.StatusOK)
	c.write(string(opening[:len(opening)-1]) + `,"handles":[`)
	for after, separator, more := c.query.Get("after"), "", true; more && left > 0; {
		names, err := c.Server.List(ctx, c.who, head.Prefix, after, batch)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			_ = c.disclose(c.r, err)    // for the log
			panic(http.ErrAbortHandler) // a short list must not look complete
		}
		if more = len(names) == batch; more {
			after = names[batch-1]
		}
		skipped := min(skip, int64(len(names)))
		skip -= skipped
		if names = names[skipped:][:min(left, int64(len(names))-skipped)]; len(names) > 0 {
			array, _ := json.Marshal(names) // as above
			c.write(separator + string(array[1:len(array)-1]))
			separator, left = ",", left-int64(len(names))
		}
	}
	c.write("]}" + end)
	return nil
}

func (c *call) listPrefixes() error {
	body := struct {
		listing
		Prefixes []string `json:"prefixes"`
	}{listing{Code: wire.CodeSuccess}, []string{}}
	skip, count, err := c.window(&body.listing)
	if err != nil {
		return err
	}
	prefixes, err := c.Server.Prefixes(c.r.Context(), c.who)
	if err != nil {
		return err
	}
	body.Total = int64(len(prefixes))
	for i, prefix := range prefixes {
		if place := int64(i) - skip; place >= 0 && place < count {
			body.Prefixes = append(body.Prefixes, handle.PrefixHandle(prefix))
		}
	}
	sendJSON(c, http.StatusOK, body)
	return nil
}

func (c *call) setHomed() error {
	err := c.Server.SetHomed(c.r.Context(), c.who, c.name, c.r.Method == http.MethodPost)
	if err == nil {
		c.send(http.StatusOK, result{Code: wire.CodeSuccess, Handle: c.name})
	}
	return err
}

func (c *call) getSite() error {
	c.send(http.StatusOK, result{Code: wire.CodeSuccess, Site: c.Server.Site()})
	return nil
}
