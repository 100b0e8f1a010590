package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/handle"
)

// parseAttributes reads KEY=VALUE arguments.
func parseAttributes(args []string) (map[string]string, error) {
	attributes := map[string]string{}
	for _, arg := range args {
		key, value, found := strings.Cut(arg, "=")
		if old, twice := attributes[key]; twice && old != value {
			return nil, fmt.Errorf("the attribute %q is given twice, and can have only one value", key)
		}
		if !found {
			return nil, fmt.Errorf("%q is not of the form KEY=VALUE", arg)
		}
		if !utf8.ValidString(value) {
			return nil, fmt.Errorf("the value of %q is not UTF-8 text", key)
		}
		if err := checkAttributeKey(key); err != nil {
			return nil, err
		}
		attributes[key] = value
	}
	return attributes, nil
}

func checkAttributeKey(key string) error {
	switch {
	case key == "":
		return errors.New("an attribute's name is empty")
	case !utf8.ValidString(key):
		return fmt.Errorf("the attribute name %q is not UTF-8 text", key)
	case slices.Contains(intrinsicAttributes, key):
		return fmt.Errorf("%s is kept by the repository, and cannot be changed", key)
	}
	return nil
}

// ownFlagsOnCommandLine keeps variables and the settings file from setting the flags declared so far.
func ownFlagsOnCommandLine(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { settings.CommandLineOnly(cmd.Flags(), flag.Name) })
}

// refuseEmptyFlags catches an unset shell variable, which would make a flag look absent.
func refuseEmptyFlags(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s is empty", name)
		}
	}
	return nil
}

// interruptible returns a reader of a pipe or terminal that fails as soon as ctx ends. It must be closed.
func interruptible(ctx context.Context, source io.Reader) io.ReadCloser {
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(writer, source)
		writer.CloseWithError(errors.Join(err, context.Cause(ctx)))
	}()
	return reader
}

// objectID reads an object's ID: a handle in any of its spellings, or else any text as it stands.
func objectID(arg string) (string, error) {
	if arg == "" {
		return "", errors.New("the object's ID is empty")
	}
	if name, err := handle.ParseName(arg); err == nil {
		return name, nil
	}
	return arg, nil
}

// objectIDs is objectID for several arguments.
func objectIDs(args []string) (ids []string, err error) {
	ids = make([]string, len(args))
	for i, arg := range args {
		if ids[i], err = objectID(arg); err != nil {
			return nil, err
		}
	}
	return ids, nil
}
