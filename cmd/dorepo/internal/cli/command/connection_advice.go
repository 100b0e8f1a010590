package command

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/handle/wire"
)

// advise adds what to do about the failures that every client command can meet.
func (c *Connection) advise(err error) error {
	if err == nil {
		return nil
	}
	if advice := c.advice(err); advice != "" {
		return fmt.Errorf("%w\n%s", err, advice)
	}
	return err
}

func (c *Connection) advice(err error) string {
	refused, denied, pinned := errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, dop.ErrDenied), c.Options.Server != nil
	refusal, _ := errors.AsType[*wire.Error](err)
	unproven := denied && strings.Contains(err.Error(), "authenticate") || refusal != nil && refusal.Code == wire.CodeAuthFailed
	switch {
	case errors.Is(err, context.Canceled):
		return ""
	case refused && pinned && c.Folder == settings.DefaultData:
		return `The server is not running. Start it with "dorepo serve"`
	case refused && pinned:
		return fmt.Sprintf("The server is not running. Start it with: dorepo serve --data %s", terminal.ShellWord(string(c.Folder)))
	case refused:
		return "Check that the server is running, and that --site or --root describes it as it is now"
	case errors.Is(err, dop.ErrServerAuth) && pinned:
		return fmt.Sprintf("The server at %s is not that of the data folder %s. Check --data", c.Info.DOP, c.Folder)
	// The protocol has one code for these three refusals, so only the text tells them apart.
	case denied && strings.Contains(err.Error(), "read-only"):
		return ""
	case unproven && userfile.Flaw(c.Credentials.Secret) != "":
		return "The secret " + userfile.Flaw(c.Credentials.Secret)
	case unproven && !c.Anonymous():
		return "Check that the key or secret is that of " + c.Credentials.ID.Handle
	case denied && c.Anonymous():
		return "The call was anonymous. Give --identity, with --key or --secret-file"
	case denied:
		return fmt.Sprintf(`The call was made as %s. Owners and administrators give rights with "dorepo rights grant"`, c.Credentials.ID.Handle)
	case errors.Is(err, dop.ErrCannotLocate) && !pinned:
		return "Check the ID, or name the repository with --repository"
	}
	return ""
}
