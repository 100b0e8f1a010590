package mirror

import (
	"context"
	"io"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/operations/internal/txn"
	"github.com/dorepo/dorepo/operations/mirror/internal/cnri"
	"github.com/dorepo/dorepo/repo"
)

// These words tell the refusal of an old element from a failure, which has the same code.
const (
	outOfDate       = "is out of date"
	outOfDateAtCNRI = "is obsolete"
)

// acceptPush lets only the repository's own servers change a read-only copy.
func (n *Node) acceptPush(task *operations.Task) error {
	if writeAt := n.writeAt(); writeAt != "" && !n.fromOwnServer(task) {
		return dop.Errorf(dop.ErrDenied, "%w; write to %s", operations.ErrReadOnly, writeAt)
	}
	return nil
}

// servePush is 1037/47.
func (n *Node) servePush(ctx context.Context, task *operations.Task, call *dop.Call) error {
	if err := n.acceptPush(task); err != nil {
		return err
	}
	t, err := txn.Parse(task.Params)
	switch {
	case err != nil || t.Kind == cnri.Comment:
		return err
	case t.Stamp <= 0:
		return dop.Errorf(dop.ErrBadRequest, "the transaction needs a tstamp or an atstamp, in milliseconds")
	case t.Kind == repo.DeleteObject && n.repo.Case().Equal(t.ObjectID, n.options.ID):
		return dop.Errorf(dop.ErrBadRequest, "the repository's own object cannot be deleted")
	case t.Kind == repo.UpdateElement:
		if err := n.repo.CheckElementName(t.Element); err != nil {
			return err
		}
		if wanted, err := n.repo.Wants(ctx, &t); err != nil {
			return err
		} else if !wanted {
			return dop.Errorf(dop.ErrServer, "the %s %s", describe(&t), outOfDate)
		}
		if err := n.mergeElement(ctx, task, t, call); err != nil {
			return err
		}
		return call.Succeed()
	}
	// CNRI's server, which sends no atstamp, has no record for an element that an attribute created.
	if _, stamped := task.Params.Lookup("atstamp"); !stamped {
		made, err := cnri.Implied(ctx, n.repo, &t)
		if made != nil {
			err = n.mergeElement(ctx, task, *made, strings.NewReader(""))
		}
		if err != nil {
			return err
		}
	}
	return n.repo.Merge(ctx, n.pushed(task, repo.Incoming{Transaction: t}))
}

func (n *Node) mergeElement(ctx context.Context, task *operations.Task, t repo.Transaction, bytes io.Reader) error {
	upload := n.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(ctx, t.Element, bytes)
	if err != nil {
		return err
	}
	return n.repo.Merge(ctx, n.pushed(task, repo.Incoming{Transaction: t, Content: &content}))
}

func (n *Node) servePushHandles(ctx context.Context, task *operations.Task, records []handleRecord) (none, error) {
	if err := n.acceptPush(task); err != nil {
		return none{}, err
	}
	return none{}, n.mergeHandles(ctx, records)
}
