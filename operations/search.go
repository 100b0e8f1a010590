package operations

import (
	"context"
	"errors"
	"iter"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

const (
	paramQuery = "query"
	// maxFieldBytes keeps a result within a message, even if every byte must be escaped.
	maxFieldBytes = 320 << 10
	// maxResultElements is how many of an object's elements a result looks at.
	maxResultElements = 1000
)

// EnableSearch adds 1037/search. Call it before the Service is in use.
func (s *Service) EnableSearch(engine *search.Engine) {
	s.engine = engine
	s.Register(Operation{ID: dop.OpSearch, OnRepository: true, Serve: s.serveSearch})
}

// Found is a page of the matches that a caller may see.
type Found struct {
	Total  int  // on all pages
	More   bool // another page follows
	Behind bool // the index did not have all the latest changes
	// Hits holds each object, and says what of it may be shown.
	Hits iter.Seq2[*Access, error]
}

// Search finds objects, as 1037/search does. The error for a query that does
// not parse wraps a *search.SyntaxError, and that for a timeout search.ErrUnavailable.
func (s *Service) Search(ctx context.Context, caller Caller, query search.Request) (found *Found, err error) {
	err = s.Perform(ctx, caller, request(s.options.ID, dop.OpSearch, dop.NewPairs(paramQuery, query.Query)), func(task *Task) error {
		if found, err = s.search(ctx, task.Caller, query); err == nil {
			task.RecordOutput(found.queryInfo())
		}
		return err
	})
	return found, err
}

func (s *Service) search(ctx context.Context, caller Caller, query search.Request) (*Found, error) {
	view := func(ctx context.Context, object *repo.Object) (*Access, error) {
		access, err := s.Access(ctx, caller, object)
		return &access, err
	}
	var viewer *search.Viewer
	if !s.Unrestricted(caller) {
		key := s.identities(caller)[0]
		viewer = &search.Viewer{
			Name:    key,
			View:    func(ctx context.Context, object *repo.Object) (search.View, error) { return view(ctx, object) },
			Special: []string{key, s.key},
		}
	}
	results, err := s.engine.Search(ctx, query, viewer)
	if _, malformed := errors.AsType[*search.SyntaxError](err); malformed {
		return nil, dop.Errorf(dop.ErrBadRequest, "%w", err)
	} else if errors.Is(err, search.ErrUnavailable) {
		return nil, dop.Errorf(dop.ErrServer, "%w", err)
	} else if err != nil {
		return nil, err
	}
	return &Found{Total: results.Total, More: results.More, Behind: results.Behind, Hits: func(yield func(*Access, error) bool) {
		for object, err := range results.Objects {
			var hit *Access
			if err == nil {
				hit, err = view(ctx, object)
			}
			if err != nil {
				yield(nil, withCode(err))
				return
			}
			if hit.Visible() && !yield(hit, nil) {
				return
			}
		}
	}}, nil
}

func (s *Service) serveSearch(ctx context.Context, task *Task, call *dop.Call) error {
	query, err := searchRequest(task.Params)
	if err != nil {
		return err
	}
	found, err := s.search(ctx, task.Caller, query)
	if err != nil {
		return err
	}
	if err := call.Send(found.queryInfo()); err != nil {
		return err
	}
	var returned map[string]bool // nil for all
	if names := task.Params.Get("returnedFields"); names != "" {
		returned = map[string]bool{}
		for name := range strings.SplitSeq(names, ",") {
			returned[search.FieldKey(strings.TrimSpace(name))] = true
		}
	}
	for hit, err := range found.Hits {
		if err == nil {
			err = s.sendHit(ctx, call, hit, returned)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *Found) queryInfo() dop.Message {
	info := dop.NewMessage("queryInfo", "totalMatches", strconv.Itoa(f.Total), "more", strconv.FormatBool(f.More))
	if f.Behind {
		info.Add("indexBehind", "true")
	}
	return info
}

func searchRequest(params dop.Pairs) (query search.Request, err error) {
	if query.Query, err = required(params, paramQuery); err != nil {
		return query, err
	}
	size, sizeErr := params.Int("pageSize", 0)
	page, pageErr := params.Int("pageOffset", 0)
	upToDate, upToDateErr := params.Bool("indexUpToDate", false)
	if err := errors.Join(sizeErr, pageErr, upToDateErr); err != nil {
		return query, err
	}
	// CNRI's clients ask for everything with any size below 1.
	size = min(max(size, 0), math.MaxInt32)
	query.Limit, query.UpToDate = int(size), upToDate
	query.Offset = int(min(size*min(max(page, -1), math.MaxInt32), math.MaxInt32))
	query.Sort = strings.Split(params.Get("sortFields"), ",")
	if strings.HasPrefix(strings.ToUpper(params.Get("sortOrder")), "DESC") {
		for i, name := range query.Sort {
			query.Sort[i] = reversed(name)
		}
	}
	return query, nil
}

func reversed(sortField string) string {
	name, descending := strings.CutSuffix(strings.ToLower(strings.TrimSpace(sortField)), " desc")
	if descending || name == "" {
		return name
	}
	return strings.TrimSuffix(name, " asc") + " desc"
}

// sendHit leaves out the fields that do not fit.
func (s *Service) sendHit(ctx context.Context, call *dop.Call, hit *Access, returned map[string]bool) error {
	line, room := dop.NewMessage("result", paramObject, hit.Object.ID, "repoid", s.options.ID), maxFieldBytes
	add := func(fields map[string]string) {
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			if size := len("&field:=") + len(name) + len(fields[name]); size <= room && (returned == nil || returned[search.FieldKey(name)]) {
				line.Add("field:"+name, fields[name])
				room -= size
			}
		}
	}
	add(map[string]string{"id": hit.Object.ID, "repoid": s.options.ID})
	if hit.SeesAttributes() {
		add(search.ObjectFields(hit.Object))
	}
	wantsElements := returned == nil
	for name := range returned {
		wantsElements = wantsElements || strings.HasPrefix(name, "elatt_")
	}
	if !wantsElements {
		return call.Send(line)
	}
	left := maxResultElements
	for element, err := range s.Elements(ctx, hit, "") {
		if err != nil {
			return err
		}
		add(search.ElementFields(element))
		if left--; left == 0 {
			break
		}
	}
	return call.Send(line)
}
