// Package terminal prints results and progress, and keeps other people's text from steering the terminal.
package terminal

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// Is reports whether stream is a terminal.
func Is(stream io.Writer) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Printable escapes whatever in s could steer a terminal or break a line.
func Printable(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, s[0])
		case unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp):
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		default:
			out.WriteRune(r)
		}
		s = s[size:]
	}
	return out.String()
}

// PrintableLines is Printable for text that may have several lines.
func PrintableLines(s string) string { return joinPrintable(strings.Split(s, "\n"), "\n") }

func joinPrintable(parts []string, separator string) string {
	escaped := make([]string, len(parts))
	for i, part := range parts {
		escaped[i] = Printable(part)
	}
	return strings.Join(escaped, separator)
}

// PrintableWriter takes whole lines, which may quote a server.
type PrintableWriter struct{ io.Writer }

func (w PrintableWriter) Write(lines []byte) (int, error) {
	_, err := io.WriteString(w.Writer, PrintableLines(string(lines)))
	return len(lines), err
}

// ErrBinary refuses to show what is not text.
var ErrBinary = errors.New("this is not text: redirect the output to a file or a pipe")

// Copy copies text, and escapes whatever in it could steer the terminal.
func Copy(terminal io.Writer, text io.Reader) error {
	in := bufio.NewReader(text)
	return Buffered(terminal, func(out *bufio.Writer) error {
		for {
			line, err := in.ReadSlice('\n')
			if bytes.IndexByte(line, 0) >= 0 {
				return ErrBinary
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
			fmt.Fprint(out, joinPrintable(strings.Split(part, "\t"), "\t"))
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

// ErrNoTerminal means that nobody can be asked.
var ErrNoTerminal = errors.New("there is no terminal to ask on")

// AskPassphrase reads a line from the terminal without showing it.
func AskPassphrase(prompt string) ([]byte, error) {
	if !Is(os.Stderr) {
		return nil, ErrNoTerminal
	}
	terminal := os.Stdin
	if !Is(terminal) {
		var err error
		if terminal, err = os.Open("/dev/tty"); err != nil {
			return nil, ErrNoTerminal
		}
		defer terminal.Close()
	}
	fmt.Fprintf(os.Stderr, "%s: ", Printable(prompt))
	defer fmt.Fprintln(os.Stderr)
	// Unlike term.ReadPassword, a terminal in raw mode ends the read on Ctrl-C.
	state, err := term.MakeRaw(int(terminal.Fd()))
	if err != nil {
		return nil, err
	}
	line, err := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{terminal, io.Discard}, "").ReadPassword("")
	if errors.Is(err, io.EOF) {
		err = errors.New("no passphrase was given")
	}
	return []byte(line), errors.Join(err, term.Restore(int(terminal.Fd()), state))
}
