package terminal

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// steering matches what JSON allows in a string, but a terminal would obey.
var steering = regexp.MustCompile(`[\x{7f}-\x{9f}\x{61c}\x{200e}\x{200f}\x{202a}-\x{202e}\x{2066}-\x{2069}]`)

// PrintJSON writes a value as one line, which is safe on a terminal. A list is printed as a line per item.
func PrintJSON[T any](out io.Writer, value T) error {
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

// PrintRow writes a line of output: value as JSON, or else the cells, made printable, between tabs.
func PrintRow[T any](out io.Writer, asJSON bool, value T, cells ...string) error {
	if asJSON {
		return PrintJSON(out, value)
	}
	_, err := fmt.Fprintln(out, joinPrintable(cells, "\t"))
	return err
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// ShellWord quotes text for a command that a message suggests.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// Bulleted lists the first few items, a line each.
func Bulleted(items []string) string {
	const most = 10
	var text strings.Builder
	for _, item := range items[:min(len(items), most)] {
		text.WriteString("\n  " + Printable(item))
	}
	if len(items) > most {
		fmt.Fprintf(&text, "\n  and %d more", len(items)-most)
	}
	return text.String()
}

// Buffered has write print through a buffer, and keeps what it printed before a failure.
func Buffered(out io.Writer, write func(out *bufio.Writer) error) error {
	buffer := bufio.NewWriterSize(out, 64<<10)
	err := write(buffer)
	if flushErr := buffer.Flush(); err == nil {
		return flushErr
	}
	return err
}
