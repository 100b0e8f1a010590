package server

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

const maxWanted = 16

// Find calls each, in key order and until it returns false, for every stored
// handle that has all the wanted values among those that who may read. It passes
// those values, but never a secret key. A "*" in wanted data stands for any
// bytes, and an empty prefix for all that are homed.
//
// Finding is a way of listing. An identity that may not list a prefix must be
// kept on this server, and is not told of its objects, whose IDs may be private.
func (s *Server) Find(ctx context.Context, who handle.Ref, prefix string, wanted []handle.Value, each func(name string, values []handle.Value) bool) (err error) {
	switch {
	case s.opts.Candidates == nil:
		return wire.Errorf(wire.CodeUnsupported, "this server has no reverse lookup")
	case who.Handle == "":
		return errAuthNeeded
	case len(wanted) > maxWanted:
		return wire.Errorf(wire.CodeProtocolError, "the look-up names %d values; the limit is %d", len(wanted), maxWanted)
	case slices.ContainsFunc(wanted, isSecret):
		return wire.Errorf(wire.CodeError, "%s cannot be searched", handle.TypeSecretKey)
	case prefix != "":
		if prefix, err = barePrefix(prefix); err != nil {
			return err
		}
	}
	f := finder{Server: s, who: who, listable: map[string]error{}}
	if err := f.admit(ctx, prefix); err != nil || len(wanted) == 0 {
		return err
	}
	var failure error
	err = s.opts.Candidates(ctx, prefix, wanted, func(record *handle.Record) bool {
		if !hasAll(record.Values, wanted) {
			return true
		}
		var values []handle.Value
		if values, failure = f.readable(ctx, record); failure != nil {
			return false
		}
		return !hasAll(values, wanted) || each(record.Name, values)
	})
	return errors.Join(err, failure)
}

func isSecret(v handle.Value) bool { return v.Is(handle.TypeSecretKey) }

func hasAll(values, wanted []handle.Value) bool {
	for _, w := range wanted {
		if !slices.ContainsFunc(values, func(v handle.Value) bool { return v.Is(w.Type) && fits(v.Data, w.Data) }) {
			return false
		}
	}
	return true
}

func fits(data, pattern []byte) bool {
	literal, pattern, open := bytes.Cut(pattern, []byte("*"))
	data, ok := bytes.CutPrefix(data, literal)
	if !open {
		return ok && len(data) == 0
	}
	for ok {
		if literal, pattern, open = bytes.Cut(pattern, []byte("*")); !open {
			return bytes.HasSuffix(data, literal)
		}
		_, data, ok = bytes.Cut(data, literal)
	}
	return false
}

// finder is what one caller may see.
type finder struct {
	*Server
	who      handle.Ref
	isLocal  bool
	listable map[string]error // by prefix
}

func (f *finder) lists(ctx context.Context, prefix string) error {
	err, known := f.listable[prefix]
	if !known {
		_, err = f.mayList(ctx, f.who, prefix)
		f.listable[prefix] = err
	}
	return err
}

// admit refuses a caller who could find nothing, and so must not take that for "no such handle".
func (f *finder) admit(ctx context.Context, prefix string) error {
	err := local.Holds(ctx, f.store, f.who.Handle)
	if f.isLocal = err == nil; !errors.Is(err, local.ErrElsewhere) {
		return err
	} else if prefix != "" {
		return f.lists(ctx, prefix)
	}
	homed, err := f.store.Prefixes(ctx)
	for _, prefix := range homed {
		if err = f.lists(ctx, prefix); err == nil {
			break
		}
	}
	return err
}

// readable returns the values of a handle that the caller may find it by. Rights that
// cannot be checked count as absent, since an error would tell that a private value matched.
func (f *finder) readable(ctx context.Context, record *handle.Record) ([]handle.Value, error) {
	err := local.Holds(ctx, f.store, record.Name)
	if err == nil && (!f.isLocal || handle.Select(record.Values, nil, []string{handle.TypeObjectServer}) != nil) {
		err = f.lists(ctx, handle.Prefix(record.Name))
	}
	var values []handle.Value
	if err == nil {
		values = slices.DeleteFunc(slices.Clone(record.Values), func(v handle.Value) bool {
			return isSecret(v) || v.Permissions&(handle.PublicRead|handle.AdminRead) == 0
		})
		if slices.ContainsFunc(values, local.Private) {
			err = f.require(ctx, f.who, holders(record.Values, handle.ReadValue), "")
		}
	}
	if _, refused := errors.AsType[*wire.Error](err); refused {
		return local.Public(values), nil
	}
	return values, err
}

// findPatience is well within the time that a client waits for the next message.
const findPatience = 2 * time.Second

func (s *Server) serveFind(c *call) error {
	prefix, wanted, err := wire.ParseRecord(c.request.Body)
	if err != nil {
		return err
	} else if c.who.Handle == "" {
		return errAuthNeeded
	}
	if c.session != nil {
		c.head.Flags |= c.request.Flags & wire.Encrypt
	}
	ctx, stop := context.WithCancelCause(c.ctx)
	found := make(chan string)
	var sending sync.WaitGroup
	var rest []string
	sending.Go(func() {
		var err error
		rest, err = s.sendFound(c, found)
		stop(err)
	})
	func() {
		defer close(found)
		err = s.Find(ctx, c.who, prefix, wanted, func(name string, _ []handle.Value) bool {
			select {
			case found <- name:
				return true
			case <-ctx.Done():
				return false
			}
		})
		err = errors.Join(err, context.Cause(ctx))
	}()
	sending.Wait()
	return s.sendNames(c, rest, err)
}

// sendFound sends names as they are found, and none if that takes long. It returns the last few.
func (s *Server) sendFound(c *call, found <-chan string) (held []string, err error) {
	for patience := time.Tick(findPatience); err == nil; {
		select {
		case name, more := <-found:
			if !more {
				return held, nil
			}
			held, err = s.sendPages(c, append(held, name))
		case <-patience:
			c.head.Flags |= wire.Continued
			held, err = nil, s.respond(c, wire.CodeSuccess, wire.AppendNames(c.newBody(), held))
			c.head.Flags &^= wire.Continued
		}
	}
	return nil, err
}
