package dop_test

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
)

const (
	alice, bob = doptest.Alice, doptest.Bob
	repository = doptest.Repository
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refused wants an error with the given code that mentions the given text.
func refused(t testing.TB, err error, code dop.Code, mention string) {
	t.Helper()
	if !errors.Is(err, code) || !strings.Contains(err.Error(), mention) {
		t.Errorf("got %v, want error %d about %q", err, code, mention)
	}
}

// serve is the tests' handler: "who" names the caller, "echo" returns the input, "wait" waits.
func serve(ctx context.Context, call *dop.Call) (err error) {
	switch call.Operation {
	case "who":
		_, err = io.WriteString(call, strings.Join(append([]string{call.Caller.ID}, call.Caller.Issuers...), " "))
	case "echo":
		_, err = call.WriteTo(call)
		if in, _ := call.Transferred(); in == 0 && err == nil {
			_, err = call.Write(nil)
		}
	case "wait":
		if err = errors.Join(call.Succeed(), call.Flush()); err == nil {
			<-ctx.Done()
		}
	default:
		err = dop.Errorf(dop.ErrNoSuchOperation, "no %s here", call.Operation)
	}
	return err
}

// begin starts an operation and reads its first status line.
func begin(ctx context.Context, conn *dop.Conn, operation string) (*dop.Stream, error) {
	stream, err := conn.Start(ctx, dop.Request{Object: "test/object", Operation: operation})
	if err != nil {
		return nil, err
	}
	_ = stream.Flush()
	if _, err := stream.ReadStatus(); err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

// invoke performs an operation and returns what follows the first status line.
func invoke(conn *dop.Conn, operation, input string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), doptest.Patience)
	defer cancel()
	stream, err := begin(ctx, conn, operation)
	if err != nil {
		return "", err
	}
	defer stream.Close()
	go func() {
		_, _ = io.WriteString(stream, input)
		_ = stream.CloseWrite()
	}()
	output, err := io.ReadAll(stream)
	return string(output), err
}

func expect(t testing.TB, conn *dop.Conn, operation, input, want string) {
	t.Helper()
	if got, err := invoke(conn, operation, input); err != nil || got != want {
		t.Errorf("%s gave %.80q, %v; want %.80q", operation, got, err, want)
	}
}

// plainPeer speaks unencrypted DOP chunk by chunk, without dorepo's extension.
type plainPeer struct {
	testing.TB
	net.Conn
	reader *bufio.Reader
	unread map[uint32]string
}

const initLine = "init:protocol=dop&protocol_major_version=1&protocol_minor_version=4\n"

// connectPlain sends first, unless it is empty, and returns the answer.
func connectPlain(t testing.TB, server *doptest.Server, first string) (*plainPeer, dop.Message) {
	t.Helper()
	conn, err := net.Dial("tcp", server.Info.Address())
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(doptest.Patience)))
	p := &plainPeer{t, conn, bufio.NewReader(conn), map[uint32]string{}}
	if first == "" {
		return p, dop.Message{}
	}
	_, err = io.WriteString(conn, first)
	check(t, err)
	line, err := p.reader.ReadBytes('\n')
	check(t, err)
	answer, err := dop.ParseMessage(line)
	check(t, err)
	return p, answer
}

func chunk(channel uint32, data string) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, channel), uint32(len(data))), data...)
}

func (p *plainPeer) send(channel uint32, data string) {
	p.Helper()
	_, err := p.Write(chunk(channel, data))
	check(p, err)
}

func (p *plainPeer) call(channel uint32, caller, operation string) {
	p.send(0, fmt.Sprintf("openchannel:channelid=%d&_requestid=c%[1]d\n", channel))
	p.send(channel, "do:callerid="+caller+"&objectid=test/object&operationid="+operation+"\n")
}

func (p *plainPeer) readChunk() error {
	var header struct{ Channel, Size uint32 }
	if err := binary.Read(p.reader, binary.BigEndian, &header); err != nil {
		return err
	}
	data := make([]byte, header.Size)
	_, err := io.ReadFull(p.reader, data)
	p.unread[header.Channel] += string(data)
	return err
}

// next returns the next line of a channel that starts with prefix.
func (p *plainPeer) next(channel uint32, prefix string) dop.Message {
	p.Helper()
	for {
		line, rest, complete := strings.Cut(p.unread[channel], "\n")
		if !complete {
			check(p, p.readChunk())
		} else if p.unread[channel] = rest; strings.HasPrefix(line, prefix) {
			m, err := dop.ParseMessage([]byte(line))
			check(p, err)
			return m
		}
	}
}

// awaitHangUp reads until the server closes the connection.
func (p *plainPeer) awaitHangUp() {
	p.Helper()
	var err error
	for err == nil {
		err = p.readChunk()
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		p.Fatal("the server kept the connection open")
	}
}
