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
	params := attributeParams(element, options.Attributes)
	params.AddBool(paramAppend, options.Append)
	err = s.Perform(ctx, caller, request(id, dop.OpPutElement, params), func(task *Task) error {
		content, err = s.store(ctx, task, task.element(), task.input(input), options)
		return err
	})
	return content, err
}

func (s *Service) store(ctx context.Context, task *Task, element string, input io.Reader, options repo.PutOptions) (repo.Content, error) {
	if err := s.repo.CheckElementName(element); err != nil {
		return repo.Content{}, err
	}
	room, err := s.roomOf(ctx, task)
	if err != nil {
		return repo.Content{}, err
	}
	if repo.IsInternal(element) {
		meter := s.meter(task)
		defer meter.Release()
		input = meter.Reader(input)
	}
	if input, err = s.checkedRules(ctx, task.Access.Object, element, room.reader(input), options.Append); err != nil {
		return repo.Content{}, err
	}
	change, part := repo.Change{Upload: s.repo.NewUpload(), If: options.If}, repo.Part{Name: element, Attributes: options.Attributes}
	defer change.Upload.Close()
	if options.Append {
		change.Edit = &repo.Edit{Part: part, Append: input}
		if err := s.commitPart(ctx, task, change, nil); err != nil {
			return repo.Content{}, err
		}
		return *change.Edit.Content, nil
	}
	content, err := change.Upload.Add(ctx, element, input)
	if part.Content = &content; err == nil {
		err = s.commitPart(ctx, task, change, &part)
	}
	return content, err
}

func (s *Service) serveStore(ctx context.Context, task *Task, call *dop.Call) error {
	appending, err := task.Params.Bool(paramAppend, false)
	if err != nil {
		return err
	}
	options := repo.PutOptions{Append: appending, Attributes: attributesOf(task.Params)}
	content, err := s.store(ctx, task, elementOrDefault(task.Params), call, options)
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
	if _, err := s.store(ctx, task, name, call, repo.PutOptions{If: absent}); err != nil {
		return err
	}
	return call.Succeed(dop.Pair{Key: paramElement, Value: name})
}

// element returns an element of the task's object. One that was written after
// the task was admitted may have come with other rules, so they are asked again.
func (s *Service) element(ctx context.Context, task *Task, name string) (*repo.Element, error) {
	if task.version != nil {
		return s.elementAt(ctx, task.version, name)
	}
	element, err := s.repo.Element(ctx, task.Access.Object, name)
	if err == nil && !task.Access.full && element.Stamp > task.Access.Object.Modified {
		err = s.admit(ctx, task)
	}
	return element, err
}

// Read gives use an element and its bytes, as 1037/5 does. The bytes are
// fetched only as they are read, and not after use returns.
func (s *Service) Read(ctx context.Context, caller Caller, id, element string, use func(*repo.Element, io.ReadSeeker) error) error {
	return s.History(caller, id).Read(ctx, "", element, use)
}

func (s *Service) read(ctx context.Context, task *Task, use func(*repo.Element, io.ReadSeeker) error) error {
	found, err := s.element(ctx, task, elementOrDefault(task.Params))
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
	element, err := s.element(ctx, task, elementOrDefault(task.Params))
	if err != nil {
		return err
	}
	body, err := s.repo.Read(ctx, element.Content, start, length)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := call.Succeed(append(dop.Pairs{
		number("size", element.Size), {Key: "sha256", Value: element.SHA256},
		number("atstamp", element.Stamp), number("created", element.Created), number("modified", element.Modified),
	}, task.versionRead()...)...); err != nil {
		return err
	}
	_, err = call.ReadFrom(body)
	return err
}

// DeleteElement removes an element, as 1037/7 does. A condition that is not nil works as repo.PutOptions.If does.
func (s *Service) DeleteElement(ctx context.Context, caller Caller, id, element string, condition func(*repo.Element) bool) error {
	return s.Perform(ctx, caller, request(id, dop.OpDeleteElement, dop.NewPairs(paramElement, element)), func(task *Task) error {
		return s.deleteElement(ctx, task, task.element(), condition)
	})
}

func (s *Service) serveDeleteElement(ctx context.Context, task *Task, _ *dop.Call) error {
	element, err := required(task.Params, paramElement)
	if err != nil {
		return err
	}
	return s.deleteElement(ctx, task, element, nil)
}

func (s *Service) deleteElement(ctx context.Context, task *Task, element string, condition func(*repo.Element) bool) error {
	return s.commitPart(ctx, task, repo.Change{If: condition}, &repo.Part{Name: element, Remove: true})
}

func required(params dop.Pairs, key string) (string, error) {
	if value := params.Get(key); value != "" {
		return value, nil
	}
	return "", missing(key)
}

func missing(param string) error {
	return dop.Errorf(dop.ErrBadRequest, "the parameter %s is missing", param)
}

func (s *Service) serveListElements(ctx context.Context, task *Task, call *dop.Call) error {
	view, err := s.view(ctx, task, false)
	if err != nil {
		return err
	}
	defer view.Close()
	if err := call.Succeed(task.versionRead()...); err != nil {
		return err
	}
	return sendEach(call, task.Access.described(dop.OpListElements, view.Elements()), func(element *repo.Element) dop.Message {
		return dop.NewMessage("misc", paramElement, element.Name)
	})
}
