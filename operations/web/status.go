package web

import (
	"cmp"
	"errors"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/repo"
)

const recentTransactions = 20

var errAdministratorsOnly = dop.Errorf(dop.ErrDenied, "the status is for administrators only")

type statusView struct {
	Repository, Page, Version string
	Head                      repo.Head
	Usage                     operations.Usage
	Fixity                    *repo.Fixity
	Transactions              []*repo.Transaction
	Peers                     []Peer
	PeersError                string
}

func (s *Site) statusPage(v *visit) error {
	view := statusView{Repository: s.service.ID(), Page: s.pageLink(v, s.service.ID()), Version: s.options.Version}
	err := s.service.Perform(v.ctx, v.caller, s.onRepository(dop.OpGetTransactions), func(task *operations.Task) (err error) {
		if !s.service.Unrestricted(v.caller) {
			return errAdministratorsOnly
		}
		if view.Head, err = s.repo.Head(v.ctx); err != nil {
			return err
		}
		if view.Fixity, err = s.repo.LastFixity(v.ctx); err != nil {
			return err
		}
		view.Transactions, err = s.repo.RecentTransactions(v.ctx, recentTransactions)
		for _, shown := range view.Transactions {
			task.RecordOutput(dop.Message{Type: txn.MessageType, Pairs: txn.Pairs(shown)})
		}
		return err
	})
	if errors.Is(err, dop.ErrDenied) {
		return errAdministratorsOnly
	} else if err != nil {
		return err
	}
	if view.Usage, err = s.service.Usage(v.ctx, v.caller, ""); err != nil {
		return err
	}
	if s.options.Peers != nil {
		if view.Peers, err = s.options.Peers(v.ctx); err != nil {
			view.PeersError = sentence(s.explain(v, err).Message)
		}
	}
	return render(s, v, page[statusView]{template: "status", Title: "Status", Section: "status", Body: view})
}

var changeNames = map[repo.Kind]string{
	repo.AddObject: "Object created", repo.DeleteObject: "Object deleted",
	repo.UpdateElement: "File stored", repo.DeleteElement: "File removed",
	repo.UpdateAttribute: "Attributes set", repo.DeleteAttribute: "Attributes removed",
}

func describeChange(kind repo.Kind) string { return cmp.Or(changeNames[kind], string(kind)) }
