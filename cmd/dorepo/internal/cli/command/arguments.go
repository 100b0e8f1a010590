package command

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
)

// OwnFlagsOnCommandLine keeps variables and the settings file from setting the flags declared so far.
func OwnFlagsOnCommandLine(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { settings.CommandLineOnly(cmd.Flags(), flag.Name) })
}

// RefuseEmptyFlags catches an unset shell variable, which would make a flag look absent.
func RefuseEmptyFlags(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s is empty", name)
		}
	}
	return nil
}

// Interruptible returns a reader of a pipe or terminal that fails as soon as ctx ends. It must be closed.
func Interruptible(ctx context.Context, source io.Reader) io.ReadCloser {
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(writer, source)
		writer.CloseWithError(errors.Join(err, context.Cause(ctx)))
	}()
	return reader
}

// ObjectID reads an object's ID: a handle in any of its spellings, or else any text as it stands.
func ObjectID(arg string) (string, error) {
	if arg == "" {
		return "", errors.New("the object's ID is empty")
	}
	if name, err := handle.ParseName(arg); err == nil {
		return name, nil
	}
	return arg, nil
}

// ObjectIDs is ObjectID for several arguments.
func ObjectIDs(args []string) (ids []string, err error) {
	ids = make([]string, len(args))
	for i, arg := range args {
		if ids[i], err = ObjectID(arg); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// JSONFlag declares --json.
func JSONFlag(cmd *cobra.Command) *bool {
	asJSON := cmd.Flags().Bool("json", false, "print JSON, for scripts")
	settings.CommandLineOnly(cmd.Flags(), "json")
	return asJSON
}
