package mirror

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"sync"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/mux"
	"github.com/dorepo/dorepo/repo"
)

// Whichever side has called, the recipient of versions asks their sender for what it lacks, one question at
// a time. A message is its length in four bytes, and then JSON. Bytes follow the answer that announces them.

// murmur is how often a recipient says that it is still there, since storing a version can take minutes.
const murmur = 10 * time.Second

// delivery is some versions of one object, in order.
type delivery struct {
	Offers []offer `json:"offers"`
	// Small leaves for later a version that would hold up others.
	Small bool `json:"small,omitempty"`
}

// question is the recipient's. An empty one is a murmur.
type question struct {
	// Seq names a version. Without Bytes, the question is for its next deltas.
	Seq   int64       `json:"seq,omitempty"`
	Bytes *repo.Delta `json:"bytes,omitempty"`
	// Receipt ends a push.
	Receipt *receipt `json:"receipt,omitempty"`
}

type answer struct {
	// Gone says that the version has been purged.
	Gone   bool          `json:"gone,omitempty"`
	Deltas []*repo.Delta `json:"deltas,omitempty"`
	// More says that there are more deltas, or that the bytes follow.
	More bool `json:"more,omitempty"`
}

// receipt says how many versions of a delivery have been dealt with, and why not the next.
type receipt struct {
	Stored  int    `json:"stored"`
	Failure string `json:"failure,omitempty"`
}

// line is either end of an operation.
type line interface {
	io.ReadWriter
	Flush() error
}

func writeMessage[T any](to io.Writer, message T) error {
	encoded := encode(message)
	_, err := to.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(encoded))), encoded...))
	return err
}

func readMessage[T any](from io.Reader) (message T, err error) {
	var size uint32
	if err := binary.Read(from, binary.BigEndian, &size); err != nil {
		return message, err
	} else if size > maxControlBytes {
		return message, dop.Errorf(dop.ErrBadRequest, "the message is larger than the limit of %d bytes", maxControlBytes)
	}
	encoded := make([]byte, size)
	if _, err := io.ReadFull(from, encoded); err != nil {
		return message, err
	}
	if err := json.Unmarshal(encoded, &message); err != nil {
		return message, dop.Errorf(dop.ErrBadRequest, "read the message: %w", err)
	}
	return message, nil
}

// asker is the recipient's end.
type asker struct {
	// open is called for the first question: most versions need none.
	open func() (line, error)

	mu        sync.Mutex // of writing
	line      line
	murmuring *job
}

func (a *asker) begin(ctx context.Context) (err error) {
	if a.murmuring != nil {
		return nil
	} else if a.line, err = a.open(); err != nil {
		return err
	}
	a.murmuring = startJob(ctx, func(ctx context.Context) {
		for sleep(ctx, murmur) {
			_ = a.say(question{}) // the next question fails too
		}
	})
	return nil
}

func (a *asker) end() {
	if a.murmuring != nil {
		a.murmuring.stop()
	}
}

func (a *asker) say(q question) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return cmp.Or(writeMessage(a.line, q), a.line.Flush())
}

func (a *asker) ask(ctx context.Context, q question) (answer, error) {
	if err := a.begin(ctx); err != nil {
		return answer{}, err
	} else if err := a.say(q); err != nil {
		return answer{}, err
	}
	got, err := readMessage[answer](a.line)
	if got.Gone {
		err = errLater
	}
	return got, err
}

// store returns how many of the versions have been dealt with.
func (a *asker) store(ctx context.Context, into *repo.Repository, d delivery) (int, error) {
	for i := range d.Offers {
		o := &d.Offers[i]
		err := into.AddVersion(ctx, o.Version, a.deltas(ctx, o, d.Small), func(delta *repo.Delta) (io.ReadCloser, error) {
			if d.Small && delta.Size > smallBytes {
				return nil, errLater
			}
			got, err := a.ask(ctx, question{Seq: o.Seq, Bytes: &repo.Delta{Name: delta.Name, Size: delta.Size, SHA256: delta.SHA256}})
			if err != nil || !got.More {
				return nil, err
			}
			return io.NopCloser(io.LimitReader(a.line, delta.Size)), nil
		})
		if errors.Is(err, repo.ErrChanged) {
			return i, errLater
		} else if err != nil {
			return i, err
		}
	}
	return len(d.Offers), nil
}

func (a *asker) deltas(ctx context.Context, o *offer, small bool) iter.Seq2[*repo.Delta, error] {
	return func(yield func(*repo.Delta, error) bool) {
		for got, err := (answer{Deltas: o.Few, More: !o.Whole}), error(nil); ; {
			for _, delta := range got.Deltas {
				if !yield(delta, nil) {
					return
				}
			}
			if !got.More {
				return
			} else if err = errLater; !small {
				got, err = a.ask(ctx, question{Seq: o.Seq})
			}
			if err != nil {
				yield(nil, err)
				return
			}
		}
	}
}

// answerer is the sender's end.
type answerer struct {
	repo *repo.Repository
	line line

	// version is the one last asked about, and nextDelta goes through its deltas.
	version   *repo.Version
	nextDelta func() (*repo.Delta, error, bool)
	stop      func()
}

// answerAll returns the receipt of a push, or io.EOF at the end of a pull.
func answerAll(ctx context.Context, from *repo.Repository, l line) (*receipt, error) {
	a := &answerer{repo: from, line: l, stop: func() {}}
	defer func() { a.stop() }()
	for {
		q, err := readMessage[question](l)
		if err != nil || q.Receipt != nil {
			return q.Receipt, err
		} else if q.Seq == 0 {
			continue
		}
		if err = a.answer(ctx, q); err == nil {
			err = l.Flush()
		}
		// A recipient that stops reading says why in its receipt.
		if err != nil && !errors.Is(err, mux.ErrPeerStopped) {
			return nil, err
		}
	}
}

func (a *answerer) answer(ctx context.Context, q question) error {
	if err := a.turnTo(ctx, q.Seq); err != nil {
		return err
	} else if a.version == nil {
		return writeMessage(a.line, answer{Gone: true})
	} else if q.Bytes != nil {
		return a.sendBytes(ctx, q.Bytes)
	}
	some, more, err := someDeltas(a.nextDelta)
	if err != nil {
		return err
	}
	return writeMessage(a.line, answer{Deltas: some, More: more})
}

func (a *answerer) turnTo(ctx context.Context, seq int64) error {
	if a.version != nil && a.version.Seq == seq {
		return nil
	}
	a.stop()
	a.version = nil
	for v, err := range a.repo.VersionLog(ctx, seq-1) {
		if err == nil && v.Seq == seq {
			a.version = v
			a.nextDelta, a.stop = iter.Pull2(a.repo.Deltas(ctx, v))
		}
		return err
	}
	return nil
}

// sendBytes sends none that are the start of a later delta's, or that nothing here names. The recipient checks them.
func (a *answerer) sendBytes(ctx context.Context, delta *repo.Delta) error {
	delta.Object = a.version.Object
	extended, err := a.repo.Extended(ctx, delta)
	var content repo.Content
	if err == nil && !extended {
		content, _, err = a.repo.Locate(ctx, &repo.Element{Object: delta.Object, Name: delta.Name, Content: repo.Content{Size: delta.Size, SHA256: delta.SHA256}})
	}
	if extended || errors.Is(err, repo.ErrMissing) {
		return writeMessage(a.line, answer{})
	} else if err != nil {
		return err
	}
	body, err := a.repo.Read(ctx, content, 0, delta.Size)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := writeMessage(a.line, answer{More: true}); err != nil {
		return err
	}
	_, err = io.CopyN(a.line, body, delta.Size)
	return err
}
