package dop

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
)

// DefaultMaxMessage is the usual limit on the bytes of one encoded message.
const DefaultMaxMessage = 1 << 20

// maxPairs keeps a line of bare separators from growing 32-fold when parsed.
const maxPairs = 1 << 16

// Message is one line of the protocol: a type, then pairs.
type Message struct {
	Type string
	Pairs
}

// NewMessage makes a message of a type and its keys and values, as [NewPairs] takes them.
func NewMessage(messageType string, keysAndValues ...string) Message {
	return Message{messageType, NewPairs(keysAndValues...)}
}

// Is reports whether the message has the given type, without case.
func (m Message) Is(messageType string) bool { return strings.EqualFold(m.Type, messageType) }

// Err returns the [Error] that a status line reports, or nil for any other message.
func (m Message) Err() error {
	if !m.Is("response") || !strings.EqualFold(m.Get("status"), "error") {
		return nil
	}
	return m.reportedError()
}

func (m Message) reportedError() error {
	code, _ := m.Int("code", int64(ErrServer))
	return &Error{Code: Code(code), Message: m.Get("message"), Unstarted: m.Get("unstarted") == "1"}
}

// Append adds the encoded message, with its line feed, to b.
func (m Message) Append(b []byte) []byte {
	b = append(appendEscaped(b, m.Type), ':')
	if len(m.Pairs) > 0 {
		b = m.Pairs[1:].appendEach(m.Pairs[0].append(b), "")
	}
	return append(b, '\n')
}

// appendEach encodes every pair after an ampersand, with prefix before its key.
func (p Pairs) appendEach(b []byte, prefix string) []byte {
	for _, pair := range p {
		b = pair.append(append(append(b, '&'), prefix...))
	}
	return b
}

func (p Pair) append(b []byte) []byte {
	return appendEscaped(append(appendEscaped(b, p.Key), '='), p.Value)
}

// String returns the encoded message without its line feed.
func (m Message) String() string {
	line := m.Append(nil)
	return string(line[:len(line)-1])
}

var mustEscape = func() (table [256]bool) {
	for b := range table {
		table[b] = b < ' ' || b > '~' || strings.IndexByte("=&%?;", byte(b)) >= 0
	}
	return table
}()

const hexDigits = "0123456789ABCDEF"

func appendEscaped(b []byte, s string) []byte {
	done := 0
	for i := range len(s) {
		if c := s[i]; mustEscape[c] {
			b = append(append(b, s[done:i]...), '%', hexDigits[c>>4], hexDigits[c&15])
			done = i + 1
		}
	}
	return append(b, s[done:]...)
}

// ParseMessage decodes one line, with or without its line ending.
func ParseMessage(line []byte) (Message, error) {
	line = bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
	messageType, body, found := strings.Cut(string(line), ":")
	if !found {
		return Message{}, Errorf(ErrProtocol, "%.60q is not a DOP message: it has no colon", messageType)
	}
	count := strings.Count(body, "&") + 1
	if count > maxPairs {
		return Message{}, Errorf(ErrProtocol, "a message has %d pairs; the limit is %d", count, maxPairs)
	}
	messageType, ok := unescape(messageType)
	m := Message{Type: messageType}
	if body != "" {
		m.Pairs = make(Pairs, 0, count)
	}
	for segment := range strings.SplitSeq(body, "&") {
		if segment == "" {
			continue
		}
		key, value, _ := strings.Cut(segment, "=")
		key, keyOK := unescape(key)
		value, valueOK := unescape(value)
		ok = ok && keyOK && valueOK
		m.Pairs = append(m.Pairs, Pair{key, value})
	}
	if !ok {
		return Message{}, Errorf(ErrProtocol, "a message has a %% that two hexadecimal digits do not follow; write it as %%25")
	}
	return m, nil
}

func unescape(s string) (string, bool) {
	if strings.IndexByte(s, '%') < 0 {
		return s, true
	}
	var out strings.Builder
	out.Grow(len(s))
	for {
		plain, rest, found := strings.Cut(s, "%")
		out.WriteString(plain)
		if !found {
			return out.String(), true
		}
		if len(rest) < 2 || hexValue(rest[0])|hexValue(rest[1]) < 0 {
			return "", false
		}
		out.WriteByte(byte(hexValue(rest[0])<<4 | hexValue(rest[1])))
		s = rest[2:]
	}
}

func hexValue(c byte) int {
	if 'a' <= c && c <= 'f' {
		c -= 'a' - 'A'
	}
	return strings.IndexByte(hexDigits, c)
}

// readMessage reads a message of at most limit bytes. It returns io.EOF at the
// end of r and for an empty line, and io.ErrUnexpectedEOF for a cut-off one.
func readMessage(r *bufio.Reader, limit int) (Message, error) {
	var long []byte
	for {
		line, err := r.ReadSlice('\n')
		switch {
		case len(long)+len(line) > limit:
			return Message{}, errMessageTooLong(limit)
		case errors.Is(err, bufio.ErrBufferFull):
			long = append(long, line...)
			continue
		case errors.Is(err, io.EOF) && len(long)+len(line) > 0:
			return Message{}, io.ErrUnexpectedEOF
		case err != nil:
			return Message{}, err
		case long != nil:
			line = append(long, line...)
		}
		return parseLine(line)
	}
}

// parseLine is ParseMessage for a stream, which an empty line ends.
func parseLine(line []byte) (Message, error) {
	if len(bytes.TrimRight(line, "\r\n")) == 0 {
		return Message{}, io.EOF
	}
	return ParseMessage(line)
}

func errMessageTooLong(limit int) error {
	return Errorf(ErrProtocol, "a message is longer than the limit of %d bytes", limit)
}
