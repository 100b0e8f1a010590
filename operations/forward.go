package operations

import (
	"context"

	"github.com/dorepo/dorepo/dop"
)

// serveAbsent answers for an object that is not here.
func (s *Service) serveAbsent(_ context.Context, task *Task, call *dop.Call, absent error) error {
	if task.Operation == dop.OpObjectExists {
		return sendResult(call, false)
	}
	return absent
}
