package web

import (
	"errors"
	"iter"
	"net/http"
	"net/mail"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
)

func entityTag(text string) string { return `"` + text + `"` }

// validators are what conditions test. Those of a resource that does not exist are nil.
type validators struct {
	tag      string
	modified time.Time // in whole seconds, as HTTP has it
}

func elementValidators(element *repo.Element) *validators {
	if element == nil {
		return nil
	}
	return &validators{entityTag(element.SHA256), instant(element.Modified).Truncate(time.Second)}
}

func (s *Site) objectValidators(object *repo.Object) *validators {
	return &validators{entityTag(s.repo.Revision(object)), instant(object.Modified).Truncate(time.Second)}
}

// versionValidators also tests the request's conditions.
func (s *Site) versionValidators(v *visit, at string) (state *validators, err error) {
	err = s.history(v).Version(v.ctx, at, func(_ *operations.Access, version *operations.Version, _ iter.Seq2[*repo.Delta, error]) error {
		state = &validators{entityTag(version.Hash), instant(version.Time).Truncate(time.Second)}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return state, v.checkRead(state)
}

func (r *validators) addTo(header http.Header) {
	header.Set("ETag", r.tag)
	header.Set("Last-Modified", r.modified.Format(http.TimeFormat))
}

// conditions are those of RFC 9110, section 13, but for If-Range.
type conditions struct {
	match, noneMatch               []string
	unmodifiedSince, modifiedSince time.Time
}

func (v *visit) conditions() conditions {
	header := v.r.Header
	c := conditions{match: entityTags(header, "If-Match"), noneMatch: entityTags(header, "If-None-Match")}
	// A tag outranks a date.
	if c.match == nil {
		c.unmodifiedSince = parseDate(header.Get("If-Unmodified-Since"))
	}
	if c.noneMatch == nil && v.method == http.MethodGet {
		c.modifiedSince = parseDate(header.Get("If-Modified-Since"))
	}
	return c
}

func entityTags(header http.Header, name string) (tags []string) {
	for _, line := range header.Values(name) {
		for tag := range strings.SplitSeq(line, ",") {
			tags = append(tags, strings.TrimSpace(tag))
		}
	}
	return tags
}

// parseDate also takes what "date -R" and the API's own JSON give. The RFC has anything else ignored.
func parseDate(text string) time.Time {
	asJSON := func(text string) (time.Time, error) { return time.Parse(time.RFC3339, text) }
	for _, parse := range []func(string) (time.Time, error){http.ParseTime, mail.ParseDate, asJSON} {
		if parsed, err := parse(text); err == nil {
			return parsed
		}
	}
	return time.Time{}
}

// unchanged reports whether If-Match and If-Unmodified-Since hold.
func (c conditions) unchanged(r *validators) bool {
	if c.match != nil {
		return r != nil && (slices.Contains(c.match, "*") || r.tag != "" && slices.Contains(c.match, r.tag))
	}
	return r == nil || c.unmodifiedSince.IsZero() || !r.modified.After(c.unmodifiedSince)
}

// changed reports whether If-None-Match and If-Modified-Since hold.
func (c conditions) changed(r *validators) bool {
	if r == nil {
		return true
	} else if c.modifiedSince.IsZero() || r.modified.IsZero() {
		return !slices.ContainsFunc(c.noneMatch, func(tag string) bool { return tag == "*" || strings.TrimPrefix(tag, "W/") == r.tag })
	}
	return r.modified.After(c.modifiedSince)
}

func (c conditions) allowWrite(r *validators) bool { return c.unchanged(r) && c.changed(r) }

// onElement is the test that a commit applies to the element which it replaces or removes.
func (c conditions) onElement(element *repo.Element) bool {
	return c.allowWrite(elementValidators(element))
}

var errCondition = refuse(http.StatusPreconditionFailed, "the condition of If-Match or If-Unmodified-Since does not hold")

// errNotModified is answered with a 304, and no body.
var errNotModified = errors.New("not modified")

// checkRead returns nil if a GET is to be answered in full.
func (v *visit) checkRead(r *validators) error {
	switch c := v.conditions(); {
	case !c.unchanged(r):
		return errCondition
	case !c.changed(r):
		if r.tag != "" {
			v.w.Header().Set("ETag", r.tag)
		}
		return errNotModified
	}
	return nil
}

// revisionWanted tests the conditions on the object, or on the element that the
// request names, and returns the revision at which a change must find the object.
func (s *Site) revisionWanted(v *visit) (string, error) {
	c, name := v.conditions(), v.query.Get("element")
	if c.noneMatch == nil && c.unmodifiedSince.IsZero() && (c.match == nil || name == "" && slices.Contains(c.match, "*")) {
		return "", nil
	}
	// The change refuses this, but only once the caller is known to be allowed.
	const never = "none"
	object, err := s.repo.Lookup(v.ctx, v.id)
	if err != nil || !object.Live() {
		return never, err
	}
	state := s.objectValidators(object)
	if name != "" {
		if name, err = s.service.StoredName(v.ctx, object, name); err != nil {
			return never, err
		}
		element, err := s.repo.Element(v.ctx, object, name)
		if err != nil && !errors.Is(err, repo.ErrNoElement) {
			return never, err
		}
		state = elementValidators(element)
	}
	if !c.allowWrite(state) {
		return never, nil
	}
	return s.repo.Revision(object), nil
}
