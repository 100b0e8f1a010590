package operations

import (
	"context"
	"errors"
	"io"
	"strconv"

	"github.com/google/uuid"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// Store writes an element, as 1037/6 does. If input fails, the element stays as it was.
func (s *Service) Store(ctx context.Context, caller Caller, id, element string, input io.Reader, options repo.PutOptions) (content repo.Content, err error) {
	params := dop.NewPairs(paramElement, element)
	params.AddBool(paramAppend, options.Append)
	params.AddMap(paramAttributes, options.Attributes)
	err = s.Perform(ctx, caller, request(id, dop.OpPutElement, params), func(task *Task) error {
		content, err = s.repo.PutElement(ctx, task.Access.Object, element, task.input(input), options)
		return err
	})
	return content, err
}

func (s *Service) serveStore(ctx context.Context, task *Task, call *dop.Call) error {
	appending, err := task.Params.Bool(paramAppend, false)
	if err != nil {
		return err
	}
	options := repo.PutOptions{Append: appending, Attributes: attributesOf(task.Params)}
	content, err := s.repo.PutElement(ctx, task.Access.Object, elementOrDefault(task.Params), call, options)
	if err != nil {
		return err
	}
	return call.Succeed(number("size", content.Size), dop.Pair{Key: "sha256", Value: content.SHA256})
}

func number(key string, n int64) dop.Pair { return dop.Pair{Key: key, Value: strconv.FormatInt(n, 10)} }

func (s *Service) serveGrantKey(ctx context.Context, task *Task, call *dop.Call) error {
	// Fifty-six random bits, so that mirrors that all take writes pick different names.
	random, unique := uuid.New(), int64(0)
	for _, b := range random[9:] {
		unique = unique<<8 | int64(b)
	}
	name := grantedKeyPrefix + strconv.FormatInt(unique, 10)
	absent := func(element *repo.Element) bool { return element == nil }
	if _, err := s.repo.PutElement(ctx, task.Access.Object, name, call, repo.PutOptions{If: absent}); err != nil {
		return err
	}
	return call.Succeed(dop.Pair{Key: paramElement, Value: name})
}

// Read gives use an element and its bytes, as 1037/5 does. The bytes are
// fetched only as they are read, and not after use returns.
func (s *Service) Read(ctx context.Context, caller Caller, id, element string, use func(*repo.Element, io.ReadSeeker) error) error {
	return s.Perform(ctx, caller, request(id, dop.OpGetElement, dop.NewPairs(paramElement, element)), func(task *Task) error {
		found, err := s.repo.Element(ctx, task.Access.Object, elementOrDefault(task.Params))
		if err != nil {
			return err
		}
		body := &seeker{size: found.Size, tally: task.output(io.Discard), open: func(start int64) (io.ReadCloser, error) {
			return s.repo.Read(ctx, found.Content, start, -1)
		}}
		defer body.close()
		if err := use(found, body); err != nil {
			return err
		}
		return body.failure
	})
}

// seeker reopens an element wherever it is next read.
type seeker struct {
	open         func(start int64) (io.ReadCloser, error)
	tally        io.Writer
	size, offset int64
	body         io.ReadCloser
	failure      error // kept, since http.ServeContent drops it
}

func (s *seeker) Read(p []byte) (n int, err error) {
	if s.body == nil {
		s.body, err = s.open(s.offset)
	}
	if err == nil {
		n, err = s.body.Read(p)
		s.offset += int64(n)
		_, _ = s.tally.Write(p[:n])
	}
	if err != nil && !errors.Is(err, io.EOF) {
		s.failure = err
	}
	return n, err
}

func (s *seeker) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += s.offset
	case io.SeekEnd:
		offset += s.size
	}
	if offset < 0 {
		return 0, errors.New("seek before the start of the element")
	}
	if offset != s.offset {
		s.close()
		s.offset = offset
	}
	return offset, nil
}

func (s *seeker) close() {
	if s.body != nil {
		s.body.Close()
		s.body = nil
	}
}

func (s *Service) serveRead(ctx context.Context, task *Task, call *dop.Call) error {
	start, err := task.Params.Int("start", 0)
	if err != nil {
		return err
	}
	length, err := task.Params.Int("len", -1)
	if err != nil {
		return err
	}
	element, err := s.repo.Element(ctx, task.Access.Object, elementOrDefault(task.Params))
	if err != nil {
		return err
	}
	body, err := s.repo.Read(ctx, element.Content, start, length)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := call.Succeed(
		number("size", element.Size), dop.Pair{Key: "sha256", Value: element.SHA256},
		number("atstamp", element.Stamp), number("created", element.Created), number("modified", element.Modified),
	); err != nil {
		return err
	}
	_, err = call.ReadFrom(body)
	return err
}

// DeleteElement removes an element, as 1037/7 does. A condition that is not nil works as repo.PutOptions.If does.
func (s *Service) DeleteElement(ctx context.Context, caller Caller, id, element string, condition func(*repo.Element) bool) error {
	return s.Perform(ctx, caller, request(id, dop.OpDeleteElement, dop.NewPairs(paramElement, element)), func(task *Task) error {
		return s.repo.DeleteElement(ctx, task.Access.Object, element, condition)
	})
}

func (s *Service) serveDeleteElement(ctx context.Context, task *Task, _ *dop.Call) error {
	element, err := required(task.Params, paramElement)
	if err != nil {
		return err
	}
	return s.repo.DeleteElement(ctx, task.Access.Object, element, nil)
}

func required(params dop.Pairs, key string) (string, error) {
	if value := params.Get(key); value != "" {
		return value, nil
	}
	return "", dop.Errorf(dop.ErrBadRequest, "the parameter %s is missing", key)
}

func (s *Service) serveListElements(ctx context.Context, task *Task, call *dop.Call) error {
	for element, err := range s.elements(ctx, &task.Access, dop.OpListElements, "") {
		if err == nil {
			err = call.Send(dop.NewMessage("misc", paramElement, element.Name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
