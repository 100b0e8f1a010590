package web

import (
	"cmp"
	"errors"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/portable"
)

const (
	versionsPerPage = 50
	// maxDiffs bounds the files whose text one page compares.
	maxDiffs = 10
)

var versionKinds = map[repo.VersionKind]string{
	repo.Created: "Deposited", repo.Changed: "Changed", repo.Deleted: "Deleted", repo.Found: "As it was found",
	repo.Purged: "Purged", repo.Forgotten: "Earlier versions removed",
}

// versionView is a version, with the links that are of use to the visitor.
type versionView struct {
	*operations.Version
	Summary                string
	Page, Changes, History string
	Revert, Publish        string
}

func actionLink(id, action, at string) string {
	return withParam(withParam(consoleLink("history", id), "action", action), "at", at)
}

func (s *Site) versionView(v *visit, access *operations.Access, version *operations.Version) *versionView {
	id := access.Object.ID
	view := &versionView{Version: version, Summary: cmp.Or(version.Message, versionKinds[version.Kind]), History: consoleLink("history", id)}
	if version.Expired || version.IsPurge() || version.Kind == repo.Deleted {
		return view
	}
	view.Page = withParam(s.pageLink(v, id), "at", version.Hash)
	if !access.ReadsHistory() {
		return view
	}
	view.Changes = withParam(view.History, "at", version.Hash)
	if !access.Object.Live() || !version.Of(access.Object) {
		return view
	}
	rights := s.rightsTo(access)
	if rights.MayAdd || rights.MayDescribe {
		view.Revert = actionLink(id, "revert", version.Hash)
	}
	if rights.MayShare && version.Published {
		view.Publish = actionLink(id, "withdraw", version.Hash)
	} else if rights.MayShare {
		view.Publish = actionLink(id, "publish", version.Hash)
	}
	return view
}

type historyView struct {
	ID, Page, Undelete string
	Versions           []*versionView
	Whole              bool // not only the published ones
	First, Next        string
}

func (s *Site) historyPage(v *visit) error {
	if v.query.Has("at") {
		return s.changesPage(v)
	}
	access, versions, next, err := s.versions(v, versionsPerPage)
	if err != nil {
		return s.showUnavailable(v, err)
	}
	id := access.Object.ID
	view := historyView{ID: id, Whole: access.ReadsHistory()}
	if access.Object.Live() {
		view.Page = s.pageLink(v, id)
	} else if last, err := s.repo.LastState(v.ctx, access.Object); err != nil {
		return err
	} else if last != nil && s.rightsTo(access).MayShare {
		view.Undelete = actionLink(id, "undelete", "")
	}
	for i := range versions {
		view.Versions = append(view.Versions, s.versionView(v, access, &versions[i]))
	}
	view.First, view.Next = v.pageLinks(consoleLink("history", id), next)
	return render(s, v, page[historyView]{template: "history", Title: "History of " + id, Body: view})
}

// pageLinks returns the links to the first page and the next, where there are such.
func (v *visit) pageLinks(self, cursor string) (first, next string) {
	if v.query.Has("cursor") {
		first = self
	}
	if cursor != "" {
		next = withParam(self, "cursor", cursor)
	}
	return first, next
}

type changesView struct {
	ID          string
	Version     *versionView
	Changes     []changeView
	First, Next string
}

type changeView struct {
	*repo.Delta
	Link, Before, BringBack string
	Diff                    []diffLine
}

func (s *Site) changesPage(v *visit) error {
	found, err := s.changes(v, filesPerPage)
	if err != nil {
		return s.showUnavailable(v, err)
	}
	id, version := found.access.Object.ID, found.version
	view := changesView{ID: id, Version: s.versionView(v, found.access, version)}
	if view.Version.Changes == "" {
		return v.redirect(cmp.Or(view.Version.Page, view.Version.History))
	}
	diffs := 0
	for _, delta := range found.deltas {
		change := changeView{Delta: delta}
		if delta.Name == "" {
			change.Diff, err = s.attributeDiff(v, version, delta)
		} else if found.access.Reads(delta.Name) {
			linkChange(&change, view.Version)
			if delta.Effect == repo.Replaced && diffs < maxDiffs {
				change.Diff, diffs = s.textDiff(v, version, delta.Name), diffs+1
			}
		}
		if err != nil {
			return err
		}
		view.Changes = append(view.Changes, change)
	}
	view.First, view.Next = v.pageLinks(view.Version.Changes, found.next)
	return render(s, v, page[changesView]{template: "changes", Title: "Changes to " + id, Body: view})
}

func linkChange(change *changeView, version *versionView) {
	link := fileLink(version.ObjectID, change.Name)
	if change.Effect != repo.Removed && change.Effect != repo.Erased {
		change.Link = withParam(link, "at", version.Hash)
	}
	if version.Parent != "" && (change.Effect == repo.Replaced || change.Effect == repo.Removed) {
		change.Before = withParam(link, "at", version.Parent)
		if version.Revert != "" && !portable.IsReserved(change.Name) {
			change.BringBack = withParam(actionLink(version.ObjectID, "revert", version.Parent), "element", change.Name)
		}
	}
}

func (s *Site) attributeDiff(v *visit, version *operations.Version, delta *repo.Delta) ([]diffLine, error) {
	var before map[string]string
	if version.Parent != "" {
		parent, err := s.repo.FindVersion(v.ctx, &repo.Object{Num: version.Object, ID: version.ObjectID}, version.Parent)
		var object *repo.Object
		if err == nil {
			object, err = s.repo.ObjectAt(v.ctx, parent)
		}
		if err == nil {
			before = object.Attributes.Values()
		} else if !errors.Is(err, repo.ErrNoVersion) { // it may have expired
			return nil, err
		}
	}
	return diffAttributes(before, delta.Attributes), nil
}

func (s *Site) useHistoryForm(v *visit) error {
	if err := s.useHistory(v); err != nil {
		return err
	}
	return v.redirect(withParam(consoleLink("history", v.id), "done", v.query.Get("action")))
}

type deletedView struct {
	Objects     []*repo.Object
	First, Next string
}

func (s *Site) deletedPage(v *visit) error {
	if v.anonymous() {
		return errSignInFirst
	}
	objects, next, err := s.deleted(v, versionsPerPage)
	if err != nil {
		return err
	}
	view := deletedView{Objects: objects}
	view.First, view.Next = v.pageLinks(consolePath+"deleted", next)
	return render(s, v, page[deletedView]{template: "deleted", Title: "Deleted objects", Section: "objects", Body: view})
}

// historyLink leads to the history of an object, live or deleted, if the visitor can see any of it.
func (s *Site) historyLink(v *visit, access *operations.Access) string {
	if !access.ReadsHistory() {
		if published, _ := s.repo.Published(v.ctx, access.Object); len(published) == 0 { // the page is worth more than the link
			return ""
		}
	}
	return consoleLink("history", access.Object.ID)
}

// mayRecall reports whether the visitor may see the history of the deleted object that the request names.
func (s *Site) mayRecall(v *visit) bool {
	return s.service.Authorize(v.ctx, v.caller, dop.Request{Object: v.id, Operation: "dorepo/versions"}) == nil
}
