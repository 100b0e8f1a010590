package command

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/dorepo/dorepo/dop"
)

// EachLine performs an operation of dorepo's own that has no input, and whose output is messages.
func (c *Connection) EachLine(ctx context.Context, request dop.Request, use func(dop.Message) error) error {
	stream, err := c.Client.Invoke(ctx, request)
	if errors.Is(err, dop.ErrNoSuchOperation) {
		return fmt.Errorf("this command needs a dorepo server: %w", err)
	} else if err != nil {
		return err
	}
	defer stream.Close()
	if err := stream.CloseWrite(); err != nil {
		return err
	}
	return EachMessage(stream, use)
}

// EachMessage reads an operation's output to its end, or to a line that reports an error.
func EachMessage(stream *dop.Stream, use func(dop.Message) error) error {
	for {
		m, err := stream.ReadMessage()
		if errors.Is(err, io.EOF) && dop.CodeOf(err) == 0 { // not a lost connection
			return nil
		}
		if err = cmp.Or(err, m.Err()); err == nil {
			err = use(m)
		}
		if err != nil {
			return err
		}
	}
}
