package batch

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxBytes bounds a line, and the values of one command. It is well above what a server takes.
const maxBytes = 4 << 20

// lines reads text as editors save it, a trimmed line at a time.
type lines struct {
	scanner  *bufio.Scanner
	number   int // of the line last read
	text     string
	searched int  // bytes of an unfinished line that hold no ending
	again    bool // the next read repeats text
}

func newLines(r io.Reader) *lines {
	buffered := bufio.NewReader(r)
	// Without a byte-order mark, UTF-16 shows by a zero in its first, ASCII, character.
	var unmarked transform.Transformer = transform.Nop
	switch start, _ := buffered.Peek(2); bytes.IndexByte(start, 0) {
	case 0:
		unmarked = xunicode.UTF16(xunicode.BigEndian, xunicode.IgnoreBOM).NewDecoder()
	case 1:
		unmarked = xunicode.UTF16(xunicode.LittleEndian, xunicode.IgnoreBOM).NewDecoder()
	}
	scanner := bufio.NewScanner(transform.NewReader(buffered, xunicode.BOMOverride(unmarked)))
	scanner.Buffer(nil, maxBytes)
	l := &lines{scanner: scanner}
	scanner.Split(l.split)
	return l
}

// split ends a line at LF, CR, CR LF, or the CR CR LF of a file converted twice.
func (l *lines) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := l.searched
	for end < len(data) && data[end] != '\r' && data[end] != '\n' {
		end++
	}
	if len(data) == 0 || !atEOF && (end == len(data) || data[end] == '\r' && len(data) < end+3) {
		l.searched = end
		return 0, nil, nil
	}
	l.searched = 0
	for _, ending := range []string{"\r\r\n", "\r\n"} {
		if bytes.HasPrefix(data[end:], []byte(ending)) {
			return end + len(ending), data[:end], nil
		}
	}
	return min(end+1, len(data)), data[:end], nil
}

// isStray covers spaces, the byte-order mark of a joined file, and DOS's end of file.
func isStray(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == 0x1a }

// raw returns the next line, or io.EOF.
func (l *lines) raw() (string, error) {
	if l.again {
		l.again = false
		return l.text, nil
	}
	if !l.scanner.Scan() {
		err := l.scanner.Err()
		if err == nil {
			return "", io.EOF
		}
		if l.number++; errors.Is(err, bufio.ErrTooLong) {
			err = fmt.Errorf("the line is over the limit of %d bytes", maxBytes)
		}
		return "", err
	}
	l.number++
	l.text = strings.TrimFunc(l.scanner.Text(), isStray)
	if !utf8.ValidString(l.text) || strings.ContainsRune(l.text, 0) {
		return "", errors.New("the line is not UTF-8 text: save the file as UTF-8 or UTF-16")
	}
	return l.text, nil
}

// next is raw without comments.
func (l *lines) next() (string, error) {
	for {
		if line, err := l.raw(); err != nil || !strings.HasPrefix(line, "#") {
			return line, err
		}
	}
}

// cutWord splits a trimmed text after its first word.
func cutWord(text string) (word, rest string) {
	if i := strings.IndexFunc(text, unicode.IsSpace); i >= 0 {
		return text[:i], strings.TrimSpace(text[i:])
	}
	return text, ""
}
