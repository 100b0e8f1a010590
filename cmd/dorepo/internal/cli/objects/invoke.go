package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/mux"
)

type invokeCommand struct {
	input  string
	status bool
	asJSON *bool
}

// NewInvokeCommand returns "dorepo invoke".
func NewInvokeCommand() *cobra.Command {
	var v invokeCommand
	cmd := &cobra.Command{
		Use:   "invoke ID OPERATION [KEY=VALUE]...",
		Short: "Perform any DOP operation, and print its output",
		Long: `Perform any DOP operation on an object, and print its output as it comes.
Operation 1037/0 lists those that you may perform. --json decodes an output that
is made of messages.`,
		Example: `  dorepo invoke local/report 1037/0
  dorepo invoke local/report 1037/5 elementid=report.pdf start=0 len=8
  dorepo invoke local/report 1037/48 > report.zip
  dorepo invoke local/repository 1037/1 initencoding=basiczip --input report.zip
  date | dorepo invoke local/report 1037/6 elementid=diary append=1 --input -`,
		Args: cobra.MinimumNArgs(2),
	}
	cmd.Flags().StringVarP(&v.input, "input", "i", "", "send this `file` as the operation's input; \"-\" is standard input")
	cmd.Flags().BoolVar(&v.status, "status", false, "print the status line, on standard error")
	command.OwnFlagsOnCommandLine(cmd)
	v.asJSON = command.JSONFlag(cmd)
	return command.Client(cmd, v.run)
}

func (v *invokeCommand) run(cmd *cobra.Command, c *command.Connection, args []string) error {
	request, err := parseInvocation(args)
	if err := errors.Join(err, command.RefuseEmptyFlags(cmd, "input")); err != nil {
		return err
	}
	ctx, abandon := context.WithCancelCause(cmd.Context())
	defer abandon(nil)
	var input io.Reader
	switch v.input {
	case "":
		if request.Operation == dop.OpPutElement {
			return errors.New("without --input this would empty the element; if that is meant, give --input " + os.DevNull)
		}
		input = strings.NewReader("")
	case standardStream:
		input = command.Interruptible(ctx, cmd.InOrStdin())
	default:
		file, err := os.Open(v.input)
		if err != nil {
			return err
		}
		defer file.Close()
		input = file
	}

	stream, err := c.Client.Invoke(ctx, request)
	if err != nil {
		return err
	}
	defer stream.Close()
	// An operation may answer while it reads.
	go func() {
		_, err := stream.ReadFrom(input)
		if err == nil {
			err = stream.CloseWrite()
		}
		if err != nil && !errors.Is(err, mux.ErrPeerStopped) {
			abandon(fmt.Errorf("sending the input: %w", err))
		}
	}()
	if err := v.printOutput(cmd, stream); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

func parseInvocation(args []string) (request dop.Request, err error) {
	if request.Object, err = command.ObjectID(args[0]); err != nil {
		return request, err
	}
	if request.Operation, err = command.ObjectID(args[1]); err != nil {
		return request, errors.New("the operation is empty")
	}
	for _, arg := range args[2:] {
		key, value, found := strings.Cut(arg, "=")
		if !found || key == "" {
			return request, fmt.Errorf("%q is not of the form KEY=VALUE", arg)
		}
		request.Params.Add(key, value)
	}
	return request, nil
}

func (v *invokeCommand) printOutput(cmd *cobra.Command, stream *dop.Stream) (err error) {
	status, out := stream.Status, cmd.OutOrStdout()
	if strings.EqualFold(status.Get("status"), "pending") {
		if status, err = stream.ReadStatus(); err != nil {
			return err
		}
	}
	if v.status {
		fmt.Fprintln(cmd.ErrOrStderr(), terminal.Printable(status.String()))
	}
	switch {
	case *v.asJSON:
		return command.EachMessage(stream, func(m dop.Message) error {
			return terminal.PrintJSON(out, struct {
				Type   string            `json:"type"`
				Values map[string]string `json:"values"`
			}{m.Type, m.Map()})
		})
	case terminal.Is(out):
		return terminal.Copy(out, stream)
	}
	_, err = stream.WriteTo(out)
	return err
}
