package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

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
		return fmt.Sprintf(`\u%04x`, []rune(character)[0])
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

var connectionFlagNames = []string{
	"data", "site", "root", "repository", "identity", "key", "key-passphrase-file", "secret-file", "cert", "anonymous", "encryption", "config",
}

// groupFlags has the help list the connection flags apart from the command's own.
func groupFlags(cmd *cobra.Command) {
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		if cmd.Flags().Lookup("site") == nil {
			return cmd.Root().UsageFunc()(cmd)
		}
		own, connection := pflag.NewFlagSet("", pflag.ContinueOnError), pflag.NewFlagSet("", pflag.ContinueOnError)
		connection.SortFlags = false
		for _, name := range connectionFlagNames {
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

// bulleted lists the first few items, a line each.
func bulleted(items []string) string {
	const most = 10
	var text strings.Builder
	for _, item := range items[:min(len(items), most)] {
		text.WriteString("\n  " + printable(item))
	}
	if len(items) > most {
		fmt.Fprintf(&text, "\n  and %d more", len(items)-most)
	}
	return text.String()
}

// buffered has write print through a buffer, and keeps what it printed before a failure.
func buffered(out io.Writer, write func(out *bufio.Writer) error) error {
	buffer := bufio.NewWriterSize(out, 64<<10)
	err := write(buffer)
	if flushErr := buffer.Flush(); err == nil {
		return flushErr
	}
	return err
}

var errBinary = errors.New("this is not text: redirect the output to a file or a pipe")

// copyToTerminal copies text, and escapes whatever in it could steer the terminal.
func copyToTerminal(terminal io.Writer, text io.Reader) error {
	in := bufio.NewReader(text)
	return buffered(terminal, func(out *bufio.Writer) error {
		for {
			line, err := in.ReadSlice('\n')
			if bytes.IndexByte(line, 0) >= 0 {
				return errBinary
			}
			part := string(line)
			// A long line may have been cut inside a character.
			for extra := 1; errors.Is(err, bufio.ErrBufferFull) && extra < utf8.UTFMax; extra++ {
				if next, _ := in.Peek(1); len(next) == 1 && !utf8.RuneStart(next[0]) {
					part += string(next)
					_, _ = in.Discard(1) // it was just peeked
				}
			}
			part, ended := strings.CutSuffix(part, "\n")
			if ended {
				part = strings.TrimSuffix(part, "\r")
			}
			cells := strings.Split(part, "\t")
			for i := range cells {
				cells[i] = printable(cells[i])
			}
			fmt.Fprint(out, strings.Join(cells, "\t"))
			if ended || err == io.EOF && part != "" {
				fmt.Fprintln(out)
			}
			switch {
			case err == io.EOF:
				return nil
			case err != nil && !errors.Is(err, bufio.ErrBufferFull):
				return err
			case in.Buffered() == 0:
				if err := out.Flush(); err != nil {
					return err
				}
			}
		}
	})
}
