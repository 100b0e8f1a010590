package rest

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

const (
	defaultFound = 1000
	mostFound    = 100_000
)

// lookupRoute returns the endpoint of ePIC's reverse lookup that r is for, unless its path is a handle here.
func (h *handler) lookupRoute(r *http.Request) (e endpoint, prefix string) {
	prefix, isSearch := strings.CutPrefix(r.URL.Path+"/", "/hrls/handles/")
	prefix = strings.TrimRight(prefix, "/")
	switch {
	case r.URL.Path == "/hrls/ping":
		e, prefix = endpoint{http.MethodGet: (*call).ping}, ""
	case isSearch:
		e = endpoint{http.MethodGet: (*call).find}
	default:
		return nil, ""
	}
	_, err := h.Server.Resolve(r.Context(), handle.Ref{}, wire.Query{Name: r.URL.Path[1:]}, wire.PublicOnly|wire.DoNotRefer)
	if err == nil || wire.CodeOf(err) == wire.CodeValueNotFound {
		return nil, ""
	}
	return e, prefix
}

func (c *call) ping() error {
	if c.who.Handle == "" {
		return &wire.Error{Code: wire.CodeAuthNeeded}
	}
	c.w.Header().Set("Content-Type", "text/plain")
	c.write("OK\n")
	return nil
}

// find streams an array of names, or an object with the values of each.
func (c *call) find() error {
	limit, badLimit := strconv.ParseUint(cmp.Or(c.query.Get("limit"), strconv.Itoa(defaultFound)), 10, 31)
	page, badPage := strconv.ParseUint(cmp.Or(c.query.Get("page"), "0"), 10, 31)
	if badLimit != nil || badPage != nil {
		return badRequest("limit and page must be whole numbers")
	}
	records, err := flag(c.query, "retrieverecords", false)
	if err != nil {
		return err
	}
	var wanted []handle.Value
	for typ, texts := range c.query {
		if typ != "limit" && typ != "page" && typ != "retrieverecords" && typ != "enforcesql" {
			for _, text := range texts {
				wanted = append(wanted, handle.Value{Type: typ, Data: []byte(text)})
			}
		}
	}
	opening, closing := "[", "]\n"
	if records {
		opening, closing = "{", "}\n"
	}
	limit = min(limit, mostFound)
	skip, sent := page*limit, uint64(0)
	err = c.Server.Find(c.r.Context(), c.who, c.name, wanted, func(name string, values []handle.Value) bool {
		if skip > 0 || limit == 0 {
			skip--
			return limit > 0
		}
		if sent++; sent == 1 {
			c.begin(http.StatusOK)
		}
		c.write(opening + spellFound(name, values, records))
		opening = ","
		return sent < limit
	})
	switch {
	case sent > 0 && err != nil:
		_ = c.disclose(c.r, err)    // for the log
		panic(http.ErrAbortHandler) // a short list must not look complete
	case err != nil:
		c.name = ""
		return err
	case sent == 0:
		c.begin(http.StatusOK)
		c.write(opening)
	}
	c.write(closing)
	return nil
}

func spellFound(name string, values []handle.Value, withValues bool) string {
	quoted, _ := json.Marshal(name) // strings cannot fail
	if !withValues {
		return string(quoted)
	}
	pairs := make([]map[string]string, len(values))
	for i, v := range values {
		pairs[i] = map[string]string{"type": v.Type, "value": string(v.Data)}
	}
	array, _ := json.Marshal(pairs)
	return string(quoted) + ":" + string(array)
}
