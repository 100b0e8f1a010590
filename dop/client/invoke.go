package client

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"sync"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/mux"
)

const (
	maxAttempts = 3
	// An input up to this size travels with its request. A longer one waits for
	// the first status line, so that a refusal wastes little.
	inlineInput = 12 << 10
)

// repeatable lists the operations that may be sent again after a network failure.
var repeatable = map[string]bool{
	dop.OpListOperations: true, dop.OpHasType: true, dop.OpGetElement: true, dop.OpListElements: true,
	dop.OpListTypes: true, dop.OpListObjects: true, dop.OpQueryAudit: true, dop.OpGetAudit: true,
	dop.OpGetCredentials: true, dop.OpGetTransactions: true, dop.OpObjectExists: true,
	dop.OpSerializeObject: true, dop.OpGetAttributes: true, dop.OpCheckAccess: true, dop.OpSearch: true,
	opStage: true, opStaged: true, opUnstage: true, opVersions: true, opHistory: true, opDeleted: true, opUsage: true,
}

// Invoke starts any operation, and returns once its first status line, in the
// stream's Status, is not an error. Write any input and call CloseWrite, read
// the output, and Close the stream. An empty Object means the repository.
func (c *Client) Invoke(ctx context.Context, request dop.Request) (*dop.Stream, error) {
	return c.start(ctx, request, (*dop.Stream).Flush)
}

// start sends a request, with whatever send adds, and reads the first status line.
func (c *Client) start(ctx context.Context, request dop.Request, send func(*dop.Stream) error) (*dop.Stream, error) {
	if c.version != "" {
		return c.startAsOf(ctx, request, send)
	}
	if request.Object == "" {
		if request.Object = c.options.Repository; request.Object == "" {
			return nil, dop.Errorf(dop.ErrCannotLocate, "%s needs a repository, and the client was given none", request.Operation)
		}
	}
	repository, err := c.Locate(ctx, request.Object)
	if err != nil {
		return nil, err
	}
	pool := c.pools.of(repository)
	for attempt := 1; ; attempt++ {
		stream, conn, err := pool.start(ctx, request)
		if err != nil {
			return nil, err
		}
		_ = send(stream) // the status says more about a failure
		if _, err = stream.ReadStatus(); err == nil {
			return stream, nil
		}
		answered := stream.Status.Type != ""
		stream.Close()

		failure, _ := errors.AsType[*dop.Error](err)
		if failure == nil || ctx.Err() != nil || !failure.Unstarted && (answered || failure.Code != dop.ErrNetwork) {
			return nil, err
		}
		pool.abandon(conn)
		if !failure.Unstarted && !repeatable[request.Operation] {
			return nil, outcomeUnknown(err)
		} else if attempt == maxAttempts {
			return nil, err
		}
	}
}

func outcomeUnknown(err error) error {
	if failure, ok := errors.AsType[*dop.Error](err); ok && failure.Code == dop.ErrNetwork {
		return &dop.Error{Code: dop.ErrNetwork, Message: failure.Message + "; the operation may or may not have been performed", Cause: err}
	}
	return err
}

// call starts an operation that has no input.
func (c *Client) call(ctx context.Context, object, operation string, params dop.Pairs) (*dop.Stream, error) {
	return c.start(ctx, dop.Request{Object: object, Operation: operation, Params: params}, (*dop.Stream).CloseWrite)
}

// do performs an operation that has neither input nor output.
func (c *Client) do(ctx context.Context, object, operation string, params dop.Pairs) error {
	stream, err := c.call(ctx, object, operation, params)
	if err != nil {
		return err
	}
	_, err = conclude(stream, strings.EqualFold(stream.Status.Get("status"), "pending"))
	return err
}

// ask performs an operation whose output is one message.
func (c *Client) ask(ctx context.Context, object, operation string, params dop.Pairs) (dop.Message, error) {
	stream, err := c.call(ctx, object, operation, params)
	if err != nil {
		return dop.Message{}, err
	}
	return conclude(stream, true)
}

// conclude reads the rest of a short output, of which it returns the last message, and closes the stream.
func conclude(stream *dop.Stream, required bool) (last dop.Message, err error) {
	defer stream.Close()
	for {
		m, err := stream.ReadMessage()
		switch {
		case err == nil && m.Err() != nil:
			return m, m.Err()
		case err == nil:
			last, required = m, false
		case !required: // the outcome is in, whatever became of the connection
			return last, nil
		case errors.Is(err, io.EOF):
			return m, dop.Errorf(dop.ErrProtocol, "the server ended the operation without its result")
		default:
			return m, err
		}
	}
}

var inlineBuffers = sync.Pool{New: func() any { return new([inlineInput]byte) }}

// upload performs an operation that has input, and returns the last line of its output.
// If input fails or ctx ends, the server never hears that the input is complete.
func (c *Client) upload(ctx context.Context, request dop.Request, input io.Reader) (dop.Message, error) {
	buffer := inlineBuffers.Get().(*[inlineInput]byte)
	defer inlineBuffers.Put(buffer)
	head, whole, err := readHead(input, buffer[:])
	if err != nil {
		return dop.Message{}, fmt.Errorf("read the input: %w", err)
	}
	var stream *dop.Stream
	if whole {
		stream, err = c.sendAtOnce(ctx, request, head)
	} else {
		stream, err = c.sendWhenInvited(ctx, request, func(stream *dop.Stream) (err error) {
			if _, err = stream.Write(head); err == nil {
				_, err = stream.ReadFrom(input)
			}
			return err
		})
	}
	if err != nil {
		return dop.Message{}, err
	}
	m, err := conclude(stream, true)
	return m, outcomeUnknown(err)
}

// sendAtOnce starts an operation whose whole input travels with its request.
func (c *Client) sendAtOnce(ctx context.Context, request dop.Request, input []byte) (*dop.Stream, error) {
	return c.start(ctx, request, func(stream *dop.Stream) error {
		_, err := stream.Write(input)
		return errors.Join(err, stream.CloseWrite())
	})
}

// sendWhenInvited starts an operation, and calls write once the server asks for the input.
func (c *Client) sendWhenInvited(ctx context.Context, request dop.Request, write func(*dop.Stream) error) (*dop.Stream, error) {
	stream, err := c.Invoke(ctx, request)
	if err != nil {
		return nil, err
	}
	if err = write(stream); err == nil {
		err = stream.CloseWrite()
	}
	if err != nil && !errors.Is(err, mux.ErrPeerStopped) { // or else the server says why it stopped
		stream.Close()
		return nil, err
	}
	return stream, nil
}

// readHead fills buffer, and reports whether r ended first. Unlike io.ReadFull
// it tells a short input from one that failed with io.ErrUnexpectedEOF.
func readHead(r io.Reader, buffer []byte) (head []byte, whole bool, err error) {
	n := 0
	for n < len(buffer) && err == nil {
		var read int
		read, err = r.Read(buffer[n:])
		n += read
	}
	if err == io.EOF {
		return buffer[:n], true, nil
	}
	return buffer[:n], false, err
}

// sequence starts an operation when it is ranged over, and yields what read
// returns until io.EOF. A failure is its last item.
func sequence[T any](start func() (*dop.Stream, error), read func(*dop.Stream) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var none T
		stream, err := start()
		if err != nil {
			yield(none, err)
			return
		}
		defer stream.Close()
		for {
			item, err := read(stream)
			if errors.Is(err, io.EOF) && dop.CodeOf(err) == 0 {
				return
			} else if err != nil {
				yield(none, err)
				return
			} else if !yield(item, nil) {
				return
			}
		}
	}
}

// nextMessage reads a line of a listing, which an error line may cut short.
func nextMessage(stream *dop.Stream) (dop.Message, error) {
	m, err := stream.ReadMessage()
	if err == nil {
		err = m.Err()
	}
	return m, err
}

// column lists the values of one key in an operation's output.
func (c *Client) column(ctx context.Context, object, operation, key string) iter.Seq2[string, error] {
	return sequence(
		func() (*dop.Stream, error) { return c.call(ctx, object, operation, nil) },
		func(stream *dop.Stream) (string, error) {
			m, err := nextMessage(stream)
			return m.Get(key), err
		})
}

// lines lists an output of plain text lines.
func (c *Client) lines(ctx context.Context, object, operation string, params dop.Pairs) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		var reader *bufio.Reader
		sequence(
			func() (*dop.Stream, error) { return c.call(ctx, object, operation, params) },
			func(stream *dop.Stream) (string, error) {
				if reader == nil {
					reader = bufio.NewReaderSize(stream, 16<<10)
				}
				line, err := reader.ReadSlice('\n')
				if errors.Is(err, io.EOF) && len(line) > 0 {
					err = nil
				}
				return strings.TrimRight(string(line), "\r\n"), err
			})(yield)
	}
}

func collect[T any](items iter.Seq2[T, error]) (all []T, err error) {
	for item, err := range items {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}

// optional adds a parameter unless its value is empty.
func optional(params *dop.Pairs, key, value string) {
	if value != "" {
		params.Add(key, value)
	}
}

// result reads the boolean that some operations answer with.
func result(m dop.Message, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	return m.Bool("result", false)
}
