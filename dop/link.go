package dop

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"strconv"
	"strings"
	"sync"

	"github.com/dorepo/dorepo/mux"
)

const (
	latestMinor = 4
	// extension names, in the init line and its answer, what dorepo adds to the
	// protocol: unanswered openchannel, abort and goodbye.
	extension    = "dorepo"
	maxInitLine  = 8 << 10 // also the size of a connection's read buffer
	requestIDKey = "_requestid"
)

// link is the control channel, as both ends of a connection use it.
type link struct {
	mux        *mux.Conn
	minor      int  // of the agreed version
	extended   bool // both ends know the extension
	maxMessage int
	onRequest  func(Message) error // for what is not common to both ends
	partial    []byte              // the start of a control message
	done       chan struct{}       // closed when the connection has ended

	requestMu sync.Mutex
	requests  map[string]chan Message // those that await an answer
	requestID int
}

func versionPairs(minor int) Pairs {
	return NewPairs("protocol_major_version", "1", "protocol_minor_version", strconv.Itoa(minor))
}

func appendSignal(b []byte, s mux.Signal, channel uint32) []byte {
	// A closestream names the recipient's stream.
	spelling := [...]struct{ before, after string }{
		mux.EndOfData:   {"closestream:channelid=", "&streamid=input\n"},
		mux.StopReading: {"closestream:channelid=", "&streamid=output\n"},
		mux.Block:       {"block:channelid=", "\n"},
		mux.Unblock:     {"unblock:channelid=", "\n"},
	}[s]
	return append(strconv.AppendUint(append(b, spelling.before...), uint64(channel), 10), spelling.after...)
}

// receive takes data of the control channel, where messages may be split or share a chunk.
func (l *link) receive(data []byte) error {
	for len(data) > 0 {
		line, rest, complete := bytes.Cut(data, []byte("\n"))
		if len(l.partial)+len(line) >= l.maxMessage {
			return errMessageTooLong(l.maxMessage)
		}
		if !complete {
			l.partial = append(l.partial, line...)
			return nil
		}
		if l.partial != nil {
			line, l.partial = append(l.partial, line...), nil
		}
		m, err := parseLine(line)
		if err == nil {
			err = l.dispatch(m)
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		data = rest
	}
	return nil
}

func (l *link) dispatch(m Message) error {
	switch {
	case m.Is("closestream"):
		if stream := m.Get("streamid"); strings.EqualFold(stream, "input") {
			l.mux.Receive(channelID(m), mux.EndOfData)
		} else if strings.EqualFold(stream, "output") {
			l.mux.Receive(channelID(m), mux.StopReading)
		}
	case m.Is("block"):
		l.mux.Receive(channelID(m), mux.Block)
	case m.Is("unblock"):
		l.mux.Receive(channelID(m), mux.Unblock)
	case m.Is("response") && l.answered(m):
	default:
		return l.onRequest(m)
	}
	return nil
}

// channelID returns the channel that m names, or 0 if it names none validly.
func channelID(m Message) uint32 {
	id, err := strconv.ParseUint(m.Get("channelid"), 10, 32)
	if err != nil || id > math.MaxInt32 {
		return 0
	}
	return uint32(id)
}

// post sends a control message without waiting for the socket.
func (l *link) post(m Message) {
	l.mux.Queue(0, m.Append(nil))
	l.mux.FlushLater()
}

// queueAnswer queues the answer to a request, if the request wants one.
func (l *link) queueAnswer(request Message, answer Pairs) {
	if id, ok := request.Lookup(requestIDKey); ok {
		answer.Add(requestIDKey, id)
		l.mux.Queue(0, Message{"response", answer}.Append(make([]byte, 0, 64)))
	}
}

func (l *link) answer(request Message, answer Pairs) {
	l.queueAnswer(request, answer)
	l.mux.FlushLater()
}

// answerUnknown ignores a message of an unknown type, but does not leave its sender waiting.
func (l *link) answerUnknown(m Message) {
	if !m.Is("response") {
		l.answer(m, errorPairs(Errorf(ErrProtocol, "unknown control message %.40q", m.Type)))
	}
}

// ask sends a request. Its answer arrives on the channel, until forget is called.
func (l *link) ask(m Message) (answer <-chan Message, forget func()) {
	arrival := make(chan Message, 1)
	l.requestMu.Lock()
	id := "r" + strconv.Itoa(l.requestID)
	l.requestID++
	if l.requests == nil {
		l.requests = map[string]chan Message{}
	}
	l.requests[id] = arrival
	l.requestMu.Unlock()

	m.Add(requestIDKey, id)
	l.post(m)
	return arrival, func() {
		l.requestMu.Lock()
		defer l.requestMu.Unlock()
		delete(l.requests, id)
	}
}

// request sends a request and waits for its answer.
func (l *link) request(ctx context.Context, m Message) (Message, error) {
	arrival, forget := l.ask(m)
	defer forget()
	select {
	case answer := <-arrival:
		return answer, nil
	case <-l.done:
		return Message{}, channelError(l.mux.Err())
	case <-ctx.Done():
		return Message{}, context.Cause(ctx)
	}
}

func (l *link) answered(m Message) bool {
	l.requestMu.Lock()
	defer l.requestMu.Unlock()
	id := m.Get(requestIDKey)
	arrival, ok := l.requests[id]
	if ok {
		delete(l.requests, id)
		arrival <- m
	}
	return ok
}

// abort tells an extended peer that a channel has failed, rather than ended.
func (l *link) abort(channel uint32, cause error) {
	m := NewMessage("abort", "channelid", strconv.FormatUint(uint64(channel), 10))
	m.Pairs = append(m.Pairs, errorPairs(cause)[1:]...)
	l.post(m)
}
