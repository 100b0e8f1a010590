package operations

import (
	"cmp"
	"io"
	"iter"
	"slices"
	"strconv"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

// maxRecordedNames bounds the bytes of the names in a record's info, which is one message.
const maxRecordedNames = 128 << 10

// recording holds what the audit keeps of a task, until it ends. A dop.Call
// fills the tapes by itself; for other transports they get what DOP would have carried.
type recording struct {
	input, output tape

	change    *intake             // nil unless the task is a change
	names     map[string][]string // of the change's elements, by the type of their line
	nameBytes int
}

// tape keeps the start of a stream. It never fails the operation.
type tape struct {
	spool.Spool
	limit     int64
	truncated bool
}

func (t *tape) Write(p []byte) (int, error) {
	if !t.truncated {
		kept := p[:min(int64(len(p)), t.limit-t.Size())]
		_, err := t.Spool.Write(kept)
		t.truncated = err != nil || len(kept) < len(p)
	}
	return len(p), nil
}

func (s *Service) newRecording(task *Task) *recording {
	blank := tape{Spool: spool.Spool{Dir: s.options.TempDir}, limit: s.options.MaxAuditBytes}
	if task.secret() {
		blank.limit = 0
	}
	return &recording{input: blank, output: blank}
}

func (t *Task) secret() bool { return t.operation != nil && t.operation.Secret }

// RecordOutput gives the audit a line of output, for work under Perform that answers in another form than DOP's.
func (t *Task) RecordOutput(line dop.Message) {
	if t.recording != nil {
		_, _ = t.output(io.Discard).Write(line.Append(nil))
	}
}

// recordElements records the elements of a listing as they are read. The task may be nil.
func (t *Task) recordElements(elements iter.Seq2[*repo.Element, error]) iter.Seq2[*repo.Element, error] {
	if t == nil {
		return elements
	}
	return func(yield func(*repo.Element, error) bool) {
		for element, err := range elements {
			if err == nil {
				t.RecordOutput(elementAttributes(element))
			}
			if !yield(element, err) {
				return
			}
		}
	}
}

func (t *Task) recordChange(in *intake) {
	if t.recording != nil && t.operation.ID != opStage {
		t.recording.change, t.recording.names = in, map[string][]string{}
	}
}

// recordPart names a part in the record's info, since the input may be a zip, or too long to keep.
func (t *Task) recordPart(part *repo.Part, writesBytes bool) {
	if r := t.recording; r != nil && r.change != nil {
		if r.nameBytes += len(part.Name) + 1; r.nameBytes <= maxRecordedNames {
			kind := partType(part, writesBytes)
			r.names[kind] = append(r.names[kind], part.Name)
		}
	}
}

func partType(part *repo.Part, writesBytes bool) string {
	switch {
	case part.Remove:
		return "remove"
	case writesBytes:
		return linePut
	}
	return "set"
}

// fileInput counts a File's body, which may be nil, and records the File as lines of dorepo/change.
func (t *Task) fileInput(part *repo.Part, body io.Reader) io.Reader {
	if t.recording != nil {
		line := dop.Message{Type: partType(part, body != nil), Pairs: attributeParams(part.Name, part.Attributes)}
		if len(part.Unset) > 0 {
			line.AddArray(paramUnset, part.Unset)
		}
		_, _ = t.recording.input.Write(line.Append(nil))
	}
	if body == nil {
		return nil
	} else if t.recording != nil {
		body = io.TeeReader(body, dataLines{&t.recording.input})
	}
	return io.TeeReader(body, counter{&t.in})
}

type dataLines struct{ to *tape }

func (d dataLines) Write(p []byte) (int, error) {
	_, _ = d.to.Write(dop.NewMessage(lineData, "size", strconv.Itoa(len(p))).Append(nil))
	return d.to.Write(p)
}

// describeChange says what a change was to do to elements and rights, in the same words by every protocol.
func (r *recording) describeChange(info *dop.Message) {
	if r.change == nil {
		return
	}
	for _, kind := range []string{linePut, "set", "remove"} {
		if names := r.names[kind]; names != nil {
			info.AddArray(kind, names)
		}
	}
	rights := slices.Clone(r.change.rights[:min(len(r.change.rights), maxRightsChanges)])
	if public := r.change.public; public != nil {
		rights = append(rights, publishing(*public))
	}
	var said []string
	for _, right := range rights {
		verb := "grant "
		if right.Revoke {
			verb = "revoke "
		}
		said = append(said, verb+clip(right.Caller)+" "+clip(cmp.Or(right.Role, "all")))
	}
	if said != nil {
		info.AddArray("rights", said)
	}
}

func (r *recording) truncated() bool {
	return r.input.truncated || r.output.truncated || r.nameBytes > maxRecordedNames
}
