package operations

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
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
	// It is filed under what it did, however that was asked for.
	if in := task.recording.change; in != nil && in.change.Delete {
		record.Operation = dop.OpDeleteObject
	} else if task.operation != nil && task.operation.ID == opChange && creating(task.Params) {
		record.Operation = dop.OpCreateObject
	}
	record.Object = cmp.Or(task.created, record.Object)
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
	task.recording.describeChange(&info)
	info.Add("outcome", seen.Outcome)
	if outcome != nil {
		info.AddInt("code", int64(dop.CodeOf(outcome)))
	}
	info.AddInt("time", task.started.UnixMilli())
	info.AddInt("in", seen.Input)
	info.AddInt("out", seen.Output)
	info.AddBool("truncated", task.recording.truncated())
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
	records := s.repo.AuditRecords(ctx, filter)
	if s.repo.Case().Key(filter.Object) == s.key && (filter.Operation == "" || filter.Operation == dop.OpCreateObject) {
		// A creation is filed under its object, but is an operation of the repository too.
		filter.Object, filter.Operation = "", dop.OpCreateObject
		records = mergeRecords(records, s.repo.AuditRecords(ctx, filter))
	}
	for record, err := range records {
		if err == nil {
			_, err = io.WriteString(call, record.ID+"\n")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type auditRecords = iter.Seq2[*repo.AuditRecord, error]

// mergeRecords joins two listings in the order of their IDs, and gives once what is in both.
func mergeRecords(first, second auditRecords) auditRecords {
	return func(yield func(*repo.AuditRecord, error) bool) {
		next, stop := iter.Pull2(second)
		defer stop()
		other, otherErr, more := next()
		// catchUp yields those of second that come before id, or all for no id.
		catchUp := func(id string) bool {
			for ; more && (otherErr != nil || id == "" || other.ID <= id); other, otherErr, more = next() {
				if (otherErr != nil || other.ID != id) && !yield(other, otherErr) {
					return false
				}
			}
			return true
		}
		for record, err := range first {
			if err == nil && !catchUp(record.ID) || !yield(record, err) {
				return
			}
		}
		catchUp("")
	}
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
