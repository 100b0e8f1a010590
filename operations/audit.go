package operations

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/spool"
)

// auditTimeout bounds the storing of one record.
const auditTimeout = 2 * time.Minute

// auditWindow keeps the memory of a compressor, and of its reader, small.
const auditWindow = 256 << 10

// recording holds a task's streams until it ends.
type recording struct{ input, output tape }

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

// audit stores a task's record, even if its caller has gone.
func (s *Service) audit(ctx context.Context, task *Task, seen *Observation, outcome error) {
	input, output := &task.recording.input, &task.recording.output
	defer input.Close()
	defer output.Close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), auditTimeout)
	defer cancel()
	upload := s.repo.NewUpload()
	defer upload.Close()

	record := repo.AuditRecord{Time: task.started.UnixMilli(), Caller: task.Caller.ID, Object: clip(task.Object), Operation: clip(task.Operation)}
	for _, stream := range [...]struct {
		tape    *tape
		content *repo.Content
	}{{input, &record.Input}, {output, &record.Output}} {
		var err error
		if *stream.content, err = s.storeTape(ctx, upload, stream.tape); err != nil {
			stream.tape.truncated = true
			s.options.Log.Error().Err(err).Str("operation", record.Operation).Msg("a stream was not recorded")
		}
	}
	record.Info = auditInfo(task, seen, outcome).Append(nil)
	if err := s.repo.AddAuditRecord(ctx, record); err != nil {
		s.options.Log.Error().Err(err).Str("operation", record.Operation).Msg("an operation was not recorded")
	}
}

func auditInfo(task *Task, seen *Observation, outcome error) dop.Message {
	info := dop.NewMessage("do", "callerid", task.Caller.ID, paramObject, clip(task.Object), "operationid", clip(task.Operation))
	if !task.secret() {
		info.AddSub("params", task.Params)
	}
	if task.Caller.Address.IsValid() {
		info.Add("from", task.Caller.Address.String())
	}
	if len(task.Caller.Issuers) > 0 {
		info.AddArray("issuers", task.Caller.Issuers)
	}
	if task.created != "" {
		info.Add("created", task.created)
	}
	info.Add("outcome", seen.Outcome)
	if outcome != nil {
		info.AddInt("code", int64(dop.CodeOf(outcome)))
	}
	info.AddInt("time", task.started.UnixMilli())
	info.AddInt("in", seen.Input)
	info.AddInt("out", seen.Output)
	info.AddBool("truncated", task.recording.input.truncated || task.recording.output.truncated)
	return info
}

var compressors = sync.Pool{New: func() any {
	// Only a bad option can fail.
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(auditWindow))
	return encoder
}}

func (s *Service) storeTape(ctx context.Context, upload *repo.Upload, t *tape) (repo.Content, error) {
	if t.Size() == 0 {
		return repo.Content{}, nil
	}
	compressed := spool.Spool{Dir: s.options.TempDir}
	defer compressed.Close()
	encoder := compressors.Get().(*zstd.Encoder)
	encoder.Reset(&compressed)
	_, err := encoder.ReadFrom(t.Reader())
	err = errors.Join(err, encoder.Close())
	encoder.Reset(nil)
	compressors.Put(encoder)
	if err != nil {
		return repo.Content{}, err
	}
	return upload.Add(ctx, "recording", compressed.Reader())
}

func (s *Service) serveQueryAudit(ctx context.Context, task *Task, call *dop.Call) (err error) {
	filter := repo.AuditFilter{Caller: task.Params.Get("callerid"), Object: task.Params.Get(paramObject), Operation: task.Params.Get("opid")}
	if filter.Start, err = task.Params.Int("starttime", 0); err != nil {
		return err
	}
	if filter.End, err = task.Params.Int("endtime", 0); err != nil {
		return err
	}
	// A listing that followed new records might never end.
	if now := task.started.UnixMilli(); filter.End <= 0 || filter.End > now {
		filter.End = now
	}
	for record, err := range s.repo.AuditRecords(ctx, filter) {
		if err == nil {
			_, err = io.WriteString(call, record.ID+"\n")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) serveGetAudit(ctx context.Context, task *Task, call *dop.Call) error {
	id, err := required(task.Params, "txnid")
	if err != nil {
		return err
	}
	for record, err := range s.repo.AuditRecords(ctx, repo.AuditFilter{ID: id}) {
		if err != nil {
			return err
		}
		switch part := task.Params.Get("txnpart"); part {
		case "in":
			return s.sendTape(ctx, call, record.Input)
		case "out":
			return s.sendTape(ctx, call, record.Output)
		case "info":
			_, err = call.Write(record.Info)
		case "datetime":
			_, err = io.WriteString(call, auditTime(record.Time))
		default:
			err = dop.Errorf(dop.ErrBadRequest, "txnpart must be in, out, info or datetime, not %q", clip(part))
		}
		return err
	}
	return dop.Errorf(dop.ErrNoSuchElement, "there is no audit record %q", clip(id))
}

// auditTime writes a time as deployed servers do.
func auditTime(millis int64) string {
	return strings.Replace(time.UnixMilli(millis).UTC().Format("20060102-15:04:05.000"), ".", ":", 1)
}

func (s *Service) sendTape(ctx context.Context, call *dop.Call, content repo.Content) error {
	if content.Size == 0 {
		return nil
	}
	body, err := s.repo.Read(ctx, content, 0, -1)
	if err != nil {
		return err
	}
	defer body.Close()
	decoder, err := zstd.NewReader(bufio.NewReader(body), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(auditWindow))
	if err != nil {
		return fmt.Errorf("reading a recording: %w", err)
	}
	defer decoder.Close()
	_, err = call.ReadFrom(decoder)
	return err
}
