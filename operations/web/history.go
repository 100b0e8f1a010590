package web

import (
	"iter"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

type historyJSON struct {
	Versions []versionJSON `json:"versions"`
	Next     string        `json:"next,omitempty"`
}

type versionJSON struct {
	Number    int64            `json:"number"`
	Hash      string           `json:"hash"`
	Kind      repo.VersionKind `json:"kind"`
	Time      time.Time        `json:"time"`
	Actor     string           `json:"actor,omitempty"`
	Message   string           `json:"message,omitempty"`
	Parent    string           `json:"parent,omitempty"`
	Element   string           `json:"element,omitempty"`
	Published bool             `json:"published"`
	Expired   bool             `json:"expired"`
	Changes   []deltaJSON      `json:"changes,omitempty"`
}

type deltaJSON struct {
	Name   string      `json:"name"`
	Effect repo.Effect `json:"effect"`
	Size   int64       `json:"size"`
	SHA256 string      `json:"sha256,omitempty"`
}

type purgedJSON struct {
	Erased bool `json:"erased"`
}

type usageJSON struct {
	Bytes int64 `json:"bytes"`
	Quota int64 `json:"quota"`
}

func versionToJSON(v *operations.Version) versionJSON {
	return versionJSON{v.Number, v.Hash, v.Kind, instant(v.Time), v.Actor, v.Message, v.Parent, v.Element, v.Published, v.Expired, nil}
}

func (s *Site) history(v *visit) operations.History { return s.service.History(v.caller, v.id) }

// take returns up to limit items after the first skip, and whether there are more.
func take[T any](items iter.Seq2[T, error], skip, limit int64) (page []T, more bool, err error) {
	for item, err := range items {
		if err != nil || int64(len(page)) == limit {
			return page, err == nil, err
		} else if skip--; skip < 0 {
			page = append(page, item)
		}
	}
	return page, false, nil
}

// versions returns the page of versions that the parameter cursor selects, and the cursor of the next.
func (s *Site) versions(v *visit, limit int64) (access *operations.Access, page []operations.Version, next string, err error) {
	before, err := v.number("cursor", 0, 0, math.MaxInt64)
	if err != nil {
		return nil, nil, "", err
	}
	err = s.history(v).Versions(v.ctx, before, func(found *operations.Access, all iter.Seq2[operations.Version, error]) (err error) {
		var more bool
		if page, more, err = take(all, 0, limit); more {
			next = strconv.FormatInt(page[len(page)-1].Number, 10)
		}
		access = found
		return err
	})
	return access, page, next, err
}

// changes is a version, and a page of what it changed.
type changes struct {
	access  *operations.Access
	version *operations.Version
	deltas  []*repo.Delta
	next    string
}

func (s *Site) changes(v *visit, limit int64) (found changes, err error) {
	skip, err := v.number("cursor", 0, 0, math.MaxInt64/2)
	if err != nil {
		return found, err
	}
	err = s.history(v).Version(v.ctx, v.query.Get("at"), func(access *operations.Access, version *operations.Version, all iter.Seq2[*repo.Delta, error]) (err error) {
		var more bool
		if found.deltas, more, err = take(all, skip, limit); more {
			found.next = strconv.FormatInt(skip+limit, 10)
		}
		found.access, found.version = access, version
		return err
	})
	return found, err
}

func (s *Site) apiHistory(v *visit) error {
	limit, err := v.number("limit", defaultLimit, 1, maxLimit)
	if err != nil {
		return err
	}
	if v.query.Has("at") {
		found, err := s.changes(v, limit)
		if err != nil {
			return err
		}
		out := versionToJSON(found.version)
		for _, delta := range found.deltas {
			out.Changes = append(out.Changes, deltaJSON{delta.Name, delta.Effect, delta.Size, delta.SHA256})
		}
		return writeJSON(v, http.StatusOK, historyJSON{[]versionJSON{out}, found.next})
	}
	_, page, next, err := s.versions(v, limit)
	if err != nil {
		return err
	}
	out := historyJSON{make([]versionJSON, len(page)), next}
	for i := range page {
		out.Versions[i] = versionToJSON(&page[i])
	}
	return writeJSON(v, http.StatusOK, out)
}

func (s *Site) apiUseHistory(v *visit) error {
	if v.query.Get("action") != "purge" {
		return noContent(v, s.useHistory(v))
	} else if v.query.Has("at") {
		return badRequest("a purge is of a whole object, or of all of an element's past, so it takes no at")
	}
	erased, err := s.history(v).Purge(v.ctx, v.query.Get("element"), v.query.Get("message"))
	if err != nil {
		return err
	}
	return writeJSON(v, http.StatusOK, purgedJSON{erased})
}

// useHistory takes any action but a purge, which the console does not offer.
func (s *Site) useHistory(v *visit) (err error) {
	action, at, element, message := v.query.Get("action"), v.query.Get("at"), v.query.Get("element"), v.query.Get("message")
	switch {
	case element != "" && action != "revert":
		return badRequest("the parameter element is for the actions revert and purge")
	case action == "revert":
		to := operations.Reversion{At: at, Element: element, Message: message}
		if to.Revision, err = s.revisionWanted(v); err == nil {
			_, err = s.history(v).Revert(v.ctx, to)
		}
	case action == "undelete" && at != "":
		return badRequest("undelete brings back the last version, so it takes no at; revert afterwards")
	case action == "undelete":
		_, err = s.history(v).Undelete(v.ctx, message)
	case action == "publish", action == "withdraw":
		err = s.history(v).Publish(v.ctx, at, action == "publish")
	default:
		return badRequest("the parameter action must be revert, undelete, publish, withdraw or purge")
	}
	return err
}

// deleted returns the page of deleted objects that the parameter cursor selects, and the cursor of the next.
func (s *Site) deleted(v *visit, limit int64) (page []*repo.Object, next string, err error) {
	err = s.service.DeletedObjects(v.ctx, v.caller, v.query.Get("cursor"), func(all iter.Seq2[*repo.Object, error]) (err error) {
		var more bool
		if page, more, err = take(all, 0, limit); more {
			next = page[len(page)-1].ID
		}
		return err
	})
	return page, next, err
}

func (s *Site) apiDeleted(v *visit) error {
	limit, err := v.number("limit", defaultLimit, 1, maxLimit)
	if err != nil {
		return err
	}
	page, next, err := s.deleted(v, limit)
	if err != nil {
		return err
	}
	out := listJSON{Objects: make([]objectJSON, len(page)), Next: next}
	for i, tombstone := range page {
		out.Objects[i] = objectJSON{ID: tombstone.ID, Deleted: instant(tombstone.Deleted)}
	}
	return writeJSON(v, http.StatusOK, out)
}

func (s *Site) apiUsage(v *visit) error {
	usage, err := s.service.Usage(v.ctx, v.caller, v.query.Get("user"))
	if err != nil {
		return err
	}
	return writeJSON(v, http.StatusOK, usageJSON(usage))
}
