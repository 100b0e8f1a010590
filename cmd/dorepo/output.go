package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf16"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

// jsonFlag declares --json.
func jsonFlag(cmd *cobra.Command) *bool {
	asJSON := cmd.Flags().Bool("json", false, "print JSON, for scripts")
	settings.CommandLineOnly(cmd.Flags(), "json")
	return asJSON
}

// steering matches what JSON allows in a string, but a terminal would obey.
var steering = regexp.MustCompile(`[\x{7f}-\x{9f}\x{61c}\x{200e}\x{200f}\x{202a}-\x{202e}\x{2066}-\x{2069}]`)

// printJSON writes a value as one line, which is safe on a terminal. A list is printed as a line per item.
func printJSON[T any](out io.Writer, value T) error {
	var line strings.Builder
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := io.WriteString(out, steering.ReplaceAllStringFunc(line.String(), func(character string) string {
		return fmt.Sprintf(`\u%04x`, utf16.Encode([]rune(character))[0])
	}))
	return err
}

func isTerminal(stream io.Writer) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// shellWord quotes text for a command that a message suggests.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// groupFlags has the help list the connection flags apart from the command's own.
func groupFlags(cmd *cobra.Command) {
	shared := []string{"data", "site", "root", "repository", "identity", "key", "key-passphrase-file", "secret-file", "cert", "anonymous", "encryption", "config"}
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		if cmd.Flags().Lookup("site") == nil {
			return cmd.Root().UsageFunc()(cmd)
		}
		own, connection := pflag.NewFlagSet("", pflag.ContinueOnError), pflag.NewFlagSet("", pflag.ContinueOnError)
		connection.SortFlags = false
		for _, name := range shared {
			connection.AddFlag(cmd.Flag(name))
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if connection.Lookup(flag.Name) == nil {
				own.AddFlag(flag)
			}
		})
		usage := "Usage:\n  " + cmd.UseLine() + "\n"
		if cmd.HasExample() {
			usage += "\nExamples:\n" + cmd.Example + "\n"
		}
		if cmd.HasAvailableSubCommands() {
			usage += "\nCommands:\n"
			for _, child := range cmd.Commands() {
				usage += fmt.Sprintf("  %-*s %s\n", child.NamePadding(), child.Name(), child.Short)
			}
		}
		_, err := fmt.Fprintf(cmd.OutOrStderr(), "%s\nFlags:\n%s\nConnection flags:\n%s", usage, own.FlagUsages(), connection.FlagUsages())
		return err
	})
}
