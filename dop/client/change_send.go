package client

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/dorepo/dorepo/dop"
)

const (
	opChange  = "dorepo/change"
	opStage   = "dorepo/stage"
	opStaged  = "dorepo/staged"
	opUnstage = "dorepo/unstage"

	attributeModTime = "internal.mtime"

	// A change of about this size travels with its request. It is below what a
	// server buffers for any connection, however busy it is.
	inlineChange = 128 << 10
	// partOverhead is about what a part's lines take, besides its name.
	partOverhead = 80
)

// sender carries out one Commit.
type sender struct {
	Change
	client *Client
	// batch is the name on the wire; empty where the server stages nothing.
	batch          string
	small, streams bool
	// size is that of all the content but streams.
	size int64
	// pieces has, for each part, what was staged of it; nil sends the bytes with the change.
	pieces [][]piece
	spools []*os.File
	sent   atomic.Int64
}

func (c *Client) newSender(change Change) *sender {
	s := &sender{Change: change, client: c}
	if change.Batch != "" && c.options.Auth != nil && !change.Delete {
		// A repeat cannot be told by an object's rules, so other rules make another batch.
		s.batch = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %q %q %v", change.Batch, change.ID, change.Name, change.Rules)))
	}
	var size int64
	for _, part := range change.Parts {
		if size += int64(len(part.Element)) + partOverhead; part.Content != nil {
			size += part.Content.Size()
			s.size += max(part.Content.Size(), 0)
			s.streams = s.streams || part.Content.Size() < 0
		}
	}
	s.small = size <= inlineChange && !s.streams
	return s
}

// request addresses an operation to the object, or to the repository that is to create it.
func (s *sender) request(operation string) dop.Request {
	request := dop.Request{Object: s.ID, Operation: operation}
	if s.Create {
		request.Object = ""
		request.Params.AddBool("create", true)
	}
	optional(&request.Params, "batch", s.batch)
	return request
}

// announcing is request for an operation that brings so many bytes, which a quota can then refuse unsent.
func (s *sender) announcing(operation string, size int64) dop.Request {
	request := s.request(operation)
	if size > 0 {
		request.Params.AddInt("size", size)
	}
	return request
}

func (s *sender) changeRequest(size int64) dop.Request {
	request := s.announcing(opChange, size)
	if s.Create {
		optional(&request.Params, "objectid", s.ID)
		optional(&request.Params, "objectname", s.Name)
	}
	optional(&request.Params, "message", s.Message)
	optional(&request.Params, "revision", s.Revision)
	if s.Keep {
		request.Params.AddBool("keep", true)
	}
	if s.Delete {
		request.Params.AddBool("delete", true)
	}
	addAttributes(&request.Params, s.Attributes, s.Unset)
	return request
}

func addAttributes(pairs *dop.Pairs, set map[string]string, unset []string) {
	if pairs.AddMap("att", set); len(unset) > 0 {
		pairs.AddArray("unset", unset)
	}
}

// send makes the change, of the pieces that were staged and the bytes that were not.
func (s *sender) send(ctx context.Context) (result Result, err error) {
	var stream *dop.Stream
	var invited bool
	var unstaged int64
	if s.pieces == nil {
		unstaged = s.size
	}
	if s.small {
		var input bytes.Buffer
		if err := s.writeParts(&input); err != nil {
			return Result{}, err
		}
		stream, err = s.client.sendAtOnce(ctx, s.changeRequest(unstaged), input.Bytes())
	} else {
		stream, err = s.client.sendWhenInvited(ctx, s.changeRequest(unstaged), func(stream *dop.Stream) error {
			invited = true
			return s.writeParts(stream)
		})
	}
	if err != nil && !invited {
		return Result{}, refusal(opChange, err)
	} else if err != nil {
		return Result{}, err
	}
	m, err := conclude(stream, true)
	if err != nil {
		return Result{}, outcomeUnknown(err)
	}
	result = Result{ID: m.Get("objectid"), Revision: m.Get("revision"), NoHandle: m.Get("handle") == "0", Sent: s.sent.Load()}
	if result.ID == "" {
		return Result{}, dop.Errorf(dop.ErrProtocol, "the server did not name the object that it changed")
	}
	return result, nil
}

func (s *sender) writeParts(w io.Writer) error {
	for i := range s.Parts {
		if err := s.writePart(w, i); err != nil {
			return err
		}
	}
	for _, rule := range s.Rules {
		line := dop.NewMessage("grant", "caller", rule.Caller)
		if optional(&line.Pairs, "role", rule.Role); rule.Revoke {
			line.Type = "revoke"
		}
		if err := writeLine(w, line); err != nil {
			return err
		}
	}
	return nil
}

func (s *sender) writePart(w io.Writer, i int) error {
	part := &s.Parts[i]
	line := dop.NewMessage("put", "elementid", part.Element)
	if part.Remove {
		line.Type = "remove"
	} else if part.Content == nil {
		line.Type = "set"
	}
	if addAttributes(&line.Pairs, part.Attributes, part.Unset); !part.ModTime.IsZero() {
		line.Add("att."+attributeModTime, part.ModTime.UTC().Format(time.RFC3339Nano))
	}
	if err := writeLine(w, line); err != nil || part.Content == nil {
		return err
	}
	if s.pieces == nil || s.pieces[i] == nil {
		return copyContent(dataLines{w, s}, part, 0, part.Content.Size())
	}
	for _, piece := range s.pieces[i] {
		if err := writeLine(w, dop.NewMessage("staged", "sha256", hex.EncodeToString(piece.sum[:]))); err != nil {
			return err
		}
	}
	return nil
}

func writeLine(w io.Writer, m dop.Message) error {
	_, err := w.Write(m.Append(nil))
	return err
}

// dataLines sends each write as a line of content.
type dataLines struct {
	out    io.Writer
	sender *sender
}

func (d dataLines) Write(p []byte) (int, error) {
	if err := writeLine(d.out, dop.NewMessage("data", "size", strconv.Itoa(len(p)))); err != nil {
		return 0, err
	}
	n, err := d.out.Write(p)
	d.sender.sent.Add(int64(n))
	d.sender.progress(int64(n))
	return n, err
}

func (s *sender) progress(n int64) {
	if s.Progress != nil {
		s.Progress(n)
	}
}
