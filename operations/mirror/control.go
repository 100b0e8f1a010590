package mirror

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/mux"
	"github.com/dorepo/dorepo/operations"
)

// The operations that mirroring adds. Each reads one JSON value and writes one.
const (
	opInvite      = "dorepo/mirror-invite"
	opEnrol       = "dorepo/mirror-enrol"
	opRemove      = "dorepo/mirror-remove"
	opStatus      = "dorepo/mirror-status"
	opCheckIn     = "dorepo/mirror-checkin"
	opPushHandles = "dorepo/push-handles"
	opDeletions   = "dorepo/mirror-deletions"
	opRevivals    = "dorepo/mirror-revivals"
)

const (
	maxControlBytes = 16 << 20
	// maxEnrolmentBytes is what a stranger may send.
	maxEnrolmentBytes = 64 << 10
)

// none is the input or output of an operation that has none.
type none struct{}

// Register adds 1037/47 and the operations of mirroring to a service.
func (n *Node) Register(service *operations.Service) {
	n.writeAt = service.ReadOnly
	service.Register(operations.Operation{ID: dop.OpPushTransaction, OnRepository: true, Reserved: true, Serve: n.servePush})
	service.Register(operations.Operation{
		ID: opStatus, OnRepository: true, Reserved: true,
		Serve: serveJSON(maxEnrolmentBytes, func(ctx context.Context, _ *operations.Task, _ none) (Status, error) { return n.freshStatus(ctx) }),
	})
	service.Register(operations.Operation{
		ID: opEnrol, OnRepository: true, Open: true, Secret: true,
		Serve: overTLS(serveJSON(maxEnrolmentBytes, func(ctx context.Context, _ *operations.Task, e enrolment) (welcome, error) {
			return n.enrol(ctx, e)
		})),
	})
	for _, operation := range []operations.Operation{
		{ID: opInvite, Serve: serveJSON(maxEnrolmentBytes, n.serveInvite)},
		{ID: opRemove, Serve: serveJSON(maxEnrolmentBytes, n.serveRemove)},
		{ID: opCheckIn, Serve: serveJSON(maxControlBytes, n.serveCheckIn)},
		{ID: opPushHandles, Serve: serveJSON(maxControlBytes, n.servePushHandles)},
		{ID: opDeletions, Serve: serveJSON(maxEnrolmentBytes, n.serveDeletions)},
		{ID: opCheckMigration, Serve: n.checkMigration(service)},
		{ID: opRevivals, Serve: serveJSON(maxControlBytes, n.serveRevivals)},
		{ID: opVersionList, Serve: n.serveVersionList},
		{ID: opVersionParts, Serve: n.serveVersionParts},
		{ID: opPushVersions, Serve: n.servePushVersions},
	} {
		operation.OnRepository, operation.Reserved, operation.Secret = true, true, true
		operation.Serve = overTLS(operation.Serve)
		service.Register(operation)
	}
}

type serveFunc = func(context.Context, *operations.Task, *dop.Call) error

func overTLS(serve serveFunc) serveFunc {
	return func(ctx context.Context, task *operations.Task, call *dop.Call) error {
		if !task.Caller.TLS {
			return dop.Errorf(dop.ErrDenied, "%s carries secrets, and is served only over TLS", task.Operation)
		}
		return serve(ctx, task, call)
	}
}

func serveJSON[In, Out any](limit int64, answer func(context.Context, *operations.Task, In) (Out, error)) serveFunc {
	return func(ctx context.Context, task *operations.Task, call *dop.Call) error {
		var in In
		if err := readJSON(call, limit, &in); err != nil {
			return err
		}
		out, err := answer(ctx, task, in)
		if err == nil {
			err = call.Succeed()
		}
		if err == nil {
			_, err = call.Write(append(encode(out), '\n'))
		}
		return err
	}
}

// readJSON reads all of r. No input leaves into as it is.
func readJSON[T any](r io.Reader, limit int64, into *T) error {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	switch {
	case err != nil || len(data) == 0:
		return err
	case int64(len(data)) > limit:
		return dop.Errorf(dop.ErrBadRequest, "the message is larger than the limit of %d bytes", limit)
	}
	if err := json.Unmarshal(data, into); err != nil {
		return dop.Errorf(dop.ErrBadRequest, "read the message: %w", err)
	}
	return nil
}

// send performs an operation that takes input, and returns its output once both status lines are in.
func send(ctx context.Context, c *client.Client, request dop.Request, open func() (io.ReadCloser, error)) (*dop.Stream, error) {
	stream, err := c.Invoke(ctx, request)
	if err != nil {
		return nil, err
	}
	input, err := open()
	if err == nil {
		defer input.Close()
		_, err = stream.ReadFrom(input)
	}
	if err == nil {
		err = stream.CloseWrite()
	}
	if err == nil || errors.Is(err, mux.ErrPeerStopped) { // the status says why it stopped
		_, err = stream.ReadStatus()
	}
	if err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

func ask[Out, In any](ctx context.Context, c *client.Client, operation string, in In) (out Out, err error) {
	stream, err := send(ctx, c, dop.Request{Operation: operation}, func() (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(encode(in))), nil
	})
	if err != nil {
		return out, err
	}
	defer stream.Close()
	return out, readJSON(stream, maxControlBytes, &out)
}

// dial returns a client of one server, which it trusts by its own key alone.
func (n *Node) dial(server Member, as *handle.PrivateKey) (*client.Client, error) {
	key, err := handle.UnmarshalPublicKey(server.Key)
	if err != nil {
		return nil, fmt.Errorf("the key of server %d: %w", server.Number, err)
	}
	options := client.Options{Repository: n.options.ID, Server: &server.DOP, ServerKeys: []*handle.PublicKey{key}}
	if as != nil {
		options.Auth = dop.KeyAuth(n.options.ID, as)
	}
	return client.New(options)
}

func errUnlisted(peer string) error {
	return fmt.Errorf("no server of %s is listed in the repository's handle", peer)
}

// askPeer tries each server of a peer until one answers.
func askPeer[Out, In any](ctx context.Context, n *Node, peer, operation string, in In) (out Out, err error) {
	servers, err := n.members(ctx, peer)
	if err != nil {
		return out, err
	}
	err = errUnlisted(peer)
	for _, server := range servers {
		out, err = askServer[Out](ctx, n, server, n.options.Key, operation, in)
		if errors.Is(err, dop.ErrDenied) && n.options.OldKey != nil {
			out, err = askServer[Out](ctx, n, server, n.options.OldKey, operation, in)
		}
		if !unreachable(err) {
			break
		}
	}
	return out, err
}

func askServer[Out, In any](ctx context.Context, n *Node, server Member, as *handle.PrivateKey, operation string, in In) (out Out, err error) {
	c, err := n.dial(server, as)
	if err != nil {
		return out, err
	}
	defer c.Close()
	return ask[Out](ctx, c, operation, in)
}

func unreachable(err error) bool {
	return errors.Is(err, dop.ErrNetwork) || errors.Is(err, dop.ErrServerAuth)
}
