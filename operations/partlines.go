package operations

import (
	"bufio"
	"errors"
	"io"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/operations/internal/budget"
	"github.com/dorepo/dorepo/repo"
)

// The types of line in the input of dorepo/change and dorepo/stage.
const (
	linePut    = "put"
	lineData   = "data"
	lineStaged = "staged"
)

// partLines reads an input of messages, some of which are followed by raw bytes.
type partLines struct {
	input *bufio.Reader
	meter *budget.Meter // counts the longest line
	// ahead is the next line, or failure why there is none.
	ahead   dop.Message
	failure error
	peeked  bool
}

func newPartLines(input io.Reader, meter *budget.Meter) *partLines {
	return &partLines{input: bufio.NewReader(input), meter: meter}
}

// next returns the next line, or io.EOF.
func (l *partLines) next() (dop.Message, error) {
	l.peek()
	l.peeked = l.failure != nil
	return l.ahead, l.failure
}

// nextIf returns the next line if it is of a type, and otherwise io.EOF, or a failure of the input.
func (l *partLines) nextIf(lineType string) (dop.Message, error) {
	if l.peek(); l.failure == nil && !l.ahead.Is(lineType) {
		return dop.Message{}, io.EOF
	}
	return l.next()
}

func (l *partLines) peek() {
	if !l.peeked {
		l.ahead, l.failure = l.read()
		l.peeked = true
	}
}

func (l *partLines) read() (dop.Message, error) {
	var line []byte
	for {
		piece, err := l.input.ReadSlice('\n')
		switch line = append(line, piece...); {
		case len(line) > dop.DefaultMaxMessage:
			return dop.Message{}, dop.Errorf(dop.ErrBadRequest, "a line of the input is longer than the limit of %d bytes", dop.DefaultMaxMessage)
		case l.meter.Reach(len(line)) != nil:
			return dop.Message{}, budget.ErrNoRoom
		case errors.Is(err, bufio.ErrBufferFull):
		case err == io.EOF && len(line) > 0:
			return dop.Message{}, dop.Errorf(dop.ErrBadRequest, "the input ends in the middle of a line")
		case err != nil:
			return dop.Message{}, err
		default:
			return dop.ParseMessage(line)
		}
	}
}

// each calls use for every line that is not read in the course of another's use.
func (l *partLines) each(use func(dop.Message) error) error {
	for {
		line, err := l.next()
		if err == io.EOF {
			return nil
		}
		if err == nil {
			err = use(line)
		}
		if err != nil {
			return err
		}
	}
}

// data reads the bytes of the data lines that come next.
func (l *partLines) data() io.Reader {
	return &joined{open: func() (io.ReadCloser, error) {
		line, err := l.nextIf(lineData)
		if err != nil {
			return nil, err
		}
		size, err := line.Int("size", -1)
		if err != nil || size < 0 {
			return nil, dop.Errorf(dop.ErrBadRequest, "a data line needs the size of the bytes that follow it")
		}
		return io.NopCloser(&exactly{l.input, size}), nil
	}}
}

// exactly reads so many bytes, and fails if there are fewer.
type exactly struct {
	from io.Reader
	left int64
}

func (e *exactly) Read(p []byte) (int, error) {
	if e.left == 0 {
		return 0, io.EOF
	}
	n, err := e.from.Read(p[:min(int64(len(p)), e.left)])
	if e.left -= int64(n); err == io.EOF && e.left > 0 {
		err = dop.Errorf(dop.ErrBadRequest, "the input ends %d bytes before the size of its last data line", e.left)
	}
	return n, err
}

// joined reads one piece after another, until open returns io.EOF.
type joined struct {
	open  func() (io.ReadCloser, error)
	piece io.ReadCloser
}

func (j *joined) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if j.piece == nil {
			if j.piece, err = j.open(); err != nil {
				return 0, err
			}
		}
		if n, err = j.piece.Read(p); err == io.EOF {
			j.close()
			err = nil
		}
	}
	return n, err
}

func (j *joined) close() {
	if j.piece != nil {
		j.piece.Close()
		j.piece = nil
	}
}

func partOf(line dop.Message) repo.Part {
	return repo.Part{Name: line.Get(paramElement), Attributes: attributesOf(line.Pairs), Unset: line.Array(paramUnset), Remove: line.Is("remove")}
}
