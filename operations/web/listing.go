package web

import (
	"iter"
	"strings"
	"unicode/utf8"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/search"
)

// maxExamined ends a page early for someone who may see few of the objects, so that no request reads them all.
const maxExamined = 10_000

// maxPageBytes ends a page early once the attributes on it take so much.
const maxPageBytes = 4 << 20

// pageWeight is the bytes of the attributes on a page so far.
type pageWeight int

func (w *pageWeight) add(attributes repo.Attributes) {
	for name, attribute := range attributes {
		*w += pageWeight(len(name) + len(attribute.Value))
	}
}

func (w *pageWeight) full() bool { return *w >= maxPageBytes }

// listing is one page of objects.
type listing struct {
	objects []*operations.Access
	next    int64 // the cursor of the next page, or 0
	total   int64 // of a search
	behind  bool  // the search's index lacks some changes
}

// list returns the newest objects that the visitor may know of, from a cursor on.
func (s *Site) list(v *visit, cursor, limit int64) (found listing, err error) {
	err = s.service.Perform(v.ctx, v.caller, s.onRepository(dop.OpListObjects), func(task *operations.Task) error {
		examined, last := 0, int64(0)
		var weight pageWeight
		for object, err := range s.repo.NewestObjects(v.ctx, cursor) {
			if err != nil {
				return err
			}
			access, err := s.service.Access(v.ctx, v.caller, object)
			if err != nil {
				return err
			}
			visible := access.Visible()
			if examined++; visible && (len(found.objects) == int(limit) || weight.full()) || examined > maxExamined {
				found.next = last
				break
			}
			if visible {
				found.objects = append(found.objects, &access)
				weight.add(object.Attributes)
				task.RecordOutput(dop.NewMessage("misc", "objectid", object.ID))
			}
			last = object.Num
		}
		return nil
	})
	return found, err
}

// search runs a query as the parameters sort and upToDate say. Its cursor is an offset.
func (s *Site) search(v *visit, query string, cursor, limit int64) (found listing, err error) {
	request := search.Request{Query: query, Offset: int(cursor), Limit: int(limit)}
	if sort := v.query.Get("sort"); sort != "" {
		request.Sort = strings.Split(sort, ",")
	}
	if request.UpToDate, err = v.flag("upToDate"); err != nil {
		return found, err
	}
	results, err := s.service.Search(v.ctx, v.caller, request)
	if err != nil {
		return found, err
	}
	found.total, found.behind = int64(results.Total), results.Behind
	if results.More {
		found.next = cursor + limit
	}
	var weight pageWeight
	for hit, err := range results.Hits {
		if err != nil {
			return found, err
		}
		if weight.full() {
			found.next = cursor + int64(len(found.objects))
			break
		}
		found.objects = append(found.objects, hit)
		weight.add(hit.Object.Attributes)
	}
	return found, nil
}

// page returns up to limit elements whose names follow after, and whether there are more.
func (d *described) page(after string, limit int, withRules bool) (page []*repo.Element, more bool, err error) {
	if !utf8.ValidString(after) || strings.ContainsRune(after, 0) {
		return nil, false, badRequest("the name of an element is UTF-8 text without NUL")
	}
	var weight pageWeight
	for element, err := range d.elements(after) {
		switch {
		case err != nil:
			return nil, false, err
		case element.Name <= after, repo.IsInternal(element.Name) && !withRules:
		case len(page) == limit || weight.full():
			return page, true, nil
		default:
			page = append(page, element)
			weight.add(element.Attributes)
		}
	}
	return page, false, nil
}

// described is an object as it is, or as a version has it. Its access is today's.
type described struct {
	access   *operations.Access
	object   *repo.Object
	version  *operations.Version // nil for the present
	elements func(after string) iter.Seq2[*repo.Element, error]
}

// at makes a link to the object's content one to that of the version, if it is one.
func (d *described) at(link string) string {
	if d.version == nil {
		return link
	}
	return withParam(link, "at", d.version.Hash)
}

// describe returns the object that the request names, at a version if at names one, if the
// visitor may read its attributes. The elements that list reads go into the audit with them.
func (s *Site) describe(v *visit, at string, list func(*described) error) (found *described, err error) {
	if at != "" {
		err = s.history(v).Describe(v.ctx, at, func(past *operations.Past) error {
			found = &described{past.Access, past.Object, &past.Version, func(string) iter.Seq2[*repo.Element, error] { return past.Elements }}
			return list(found)
		})
		return found, err
	}
	err = s.service.Describe(v.ctx, v.caller, v.id, func(access *operations.Access) error {
		found = &described{access, access.Object, nil, func(after string) iter.Seq2[*repo.Element, error] { return s.service.Elements(v.ctx, access, after) }}
		return list(found)
	})
	return found, err
}

// openness is how much of an object strangers may read, in the words of its badge.
type openness string

const (
	private     openness = "Private"
	undescribed openness = "Partly public"
	filesClosed openness = "Files restricted"
	public      openness = "Public"
)

func (s *Site) openness(v *visit, object *repo.Object) (openness, error) {
	switch stranger, err := s.service.Access(v.ctx, operations.Caller{}, object); {
	case err != nil || !stranger.Visible():
		return private, err
	case !stranger.SeesAttributes():
		return undescribed, nil
	case !stranger.ReadsAll():
		return filesClosed, nil
	}
	return public, nil
}
