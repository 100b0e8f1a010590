package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/dop"
)

// advise adds what to do about the failures that every client command can meet.
func (c *connection) advise(err error) error {
	if err == nil {
		return nil
	}
	if advice := c.advice(err); advice != "" {
		return fmt.Errorf("%w\n%s", err, advice)
	}
	return err
}

func (c *connection) advice(err error) string {
	refused, pinned := errors.Is(err, syscall.ECONNREFUSED), c.options.Server != nil
	switch {
	case errors.Is(err, context.Canceled):
		return ""
	case refused && pinned && c.folder == settings.DefaultData:
		return `The server is not running. Start it with "dorepo serve"`
	case refused && pinned:
		return fmt.Sprintf("The server is not running. Start it with: dorepo serve --data %s", shellWord(string(c.folder)))
	case refused:
		return "Check that the server is running, and that --site or --root describes it as it is now"
	case errors.Is(err, dop.ErrServerAuth) && pinned:
		return fmt.Sprintf("The server at %s is not that of the data folder %s. Check --data", c.info.DOP, c.folder)
	case errors.Is(err, dop.ErrDenied) && c.anonymous():
		return "The call was anonymous. Give --identity, with --key or --secret-file"
	case errors.Is(err, dop.ErrDenied):
		return fmt.Sprintf(`The call was made as %s. An administrator can allow it with "dorepo rights"`, c.credentials.ID.Handle)
	case errors.Is(err, dop.ErrCrypto) && !c.anonymous():
		return fmt.Sprintf("Check that the key or secret is that of %s", c.credentials.ID.Handle)
	case errors.Is(err, dop.ErrCannotLocate) && !pinned:
		return "Check the ID, or name the repository with --repository"
	}
	return ""
}
