package mux

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"
)

// newConn wraps a socket with the simplest control syntax: a signal, then a channel.
func newConn(socket net.Conn, adjust func(*Config)) (c *Conn) {
	config := Config{
		SendBlock: true, MaxChunk: 1 << 20, MaxChannels: 100, MaxBuffered: 64 << 20, Timeout: time.Minute,
		AppendSignal: func(b []byte, s Signal, id uint32) []byte {
			return binary.BigEndian.AppendUint32(append(b, byte(s)), id)
		},
		Control: func(data []byte) error {
			for ; len(data) >= 5; data = data[5:] {
				c.Receive(binary.BigEndian.Uint32(data[1:]), Signal(data[0]))
			}
			return nil
		},
	}
	if adjust != nil {
		adjust(&config)
	}
	return New(socket, bufio.NewReader(socket), config)
}

func readAllChunks(c *Conn) {
	var err error
	for err == nil {
		err = c.ReadChunk()
	}
	c.Fail(err)
}

// connect returns two ends of a TCP connection, of which adjust sets up the second.
func connect(t *testing.T, adjust func(*Config)) (a, b *Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	dialed, err := net.Dial("tcp", listener.Addr().String())
	must(t, err)
	accepted, err := listener.Accept()
	must(t, err)
	a, b = newConn(dialed, nil), newConn(accepted, adjust)
	for _, c := range []*Conn{a, b} {
		go readAllChunks(c)
		t.Cleanup(func() { c.Fail(ErrClosed) })
	}
	return a, b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, a, b *Conn, id uint32) (near, far *Channel) {
	near, err := a.Open(id, nil)
	must(t, err)
	far, err = b.Open(id, nil)
	must(t, err)
	return near, far
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func send(ch *Channel, data []byte) error {
	_, err := ch.Write(data)
	return errors.Join(err, ch.CloseWrite())
}

func (c *Conn) unread() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.buffered
}

func eventually(t *testing.T, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting")
		}
	}
}

func TestChannelsKeepTheirBytesApart(t *testing.T) {
	a, b := connect(t, nil)
	var id uint32
	sizes := rapid.OneOf(rapid.IntRange(0, 300_000), rapid.SampledFrom([]int{smallChunk, smallChunk + 1, smallChunk + largeChunk}))
	rapid.Check(t, func(r *rapid.T) {
		var group errgroup.Group
		for _, size := range rapid.SliceOfN(sizes, 1, 6).Draw(r, "sizes") {
			id++
			near, far := open(t, a, b, id)
			data := noise(size)
			group.Go(func() error { return send(near, data) })
			group.Go(func() error {
				_, err := far.WriteTo(far)
				return errors.Join(err, far.Finish())
			})
			group.Go(func() error {
				echo, err := io.ReadAll(near)
				if !bytes.Equal(echo, data) {
					return errors.Join(err, errors.New("the echo differs"))
				}
				near.Close(ErrClosed)
				return err
			})
		}
		if err := group.Wait(); err != nil {
			r.Fatal(err)
		}
	})
	if a.unread() != 0 || b.unread() != 0 || a.count.Load() != 0 || b.count.Load() != 0 {
		t.Error("closed channels left something behind")
	}
}

func TestStalledChannelHoldsUpNoOther(t *testing.T) {
	a, b := connect(t, nil)
	stalled, stalledFar := open(t, a, b, 1)
	big := noise(40 << 20)
	sent := make(chan error, 1)
	go func() { sent <- send(stalled, big) }()
	eventually(t, func() bool {
		a.mu.Lock()
		defer a.mu.Unlock()
		return stalled.blocked
	})

	near, far := open(t, a, b, 2)
	must(t, send(near, []byte("served")))
	if got, err := io.ReadAll(far); string(got) != "served" {
		t.Fatalf("the other channel gave %q, %v", got, err)
	}
	if len(sent) > 0 {
		t.Fatal("the blocked writer went on")
	}
	if got, err := io.ReadAll(stalledFar); !bytes.Equal(got, big) {
		t.Fatalf("the stalled channel gave %d bytes, %v", len(got), err)
	}
	must(t, <-sent)
}

func TestBlockKeepsItsDistanceFromUnblock(t *testing.T) {
	for _, gap := range []time.Duration{time.Hour, 20 * time.Millisecond} {
		var blocks atomic.Int32
		a, b := connect(t, func(c *Config) {
			spell := c.AppendSignal
			c.BlockGap, c.AppendSignal = gap, func(b []byte, s Signal, id uint32) []byte {
				if s == Block {
					blocks.Add(1)
				}
				return spell(b, s, id)
			}
		})
		near, far := open(t, a, b, 1)
		big := noise(4 << 20)
		for round := int32(1); round <= 2; round++ {
			sent := make(chan error, 1)
			go func() {
				_, err := near.Write(big)
				sent <- errors.Join(err, near.Flush())
			}()
			eventually(t, func() bool {
				return b.unread() > blockAbove && (blocks.Load() >= round || gap == time.Hour && round > 1)
			})
			got := make([]byte, len(big))
			if _, err := io.ReadFull(far, got); err != nil || !bytes.Equal(got, big) {
				t.Fatalf("round %d: the bytes differ (%v)", round, err)
			}
			must(t, <-sent)
		}
		if gap == time.Hour && blocks.Load() > 1 {
			t.Errorf("%d blocks were sent within the gap", blocks.Load())
		}
	}
}

func TestPeerThatIgnoresBlockIsNotRead(t *testing.T) {
	for name, adjust := range map[string]func(*Config){
		"connection": func(c *Config) { c.MaxBuffered = 1 << 20 },
		"budget":     func(c *Config) { c.Budget = &Budget{Max: 1 << 20} },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := connect(t, func(c *Config) { adjust(c); c.SendBlock = false })
			near, far := open(t, a, b, 1)
			big := noise(20 << 20)
			go func() { _ = send(near, big) }()
			eventually(t, func() bool { return b.unread() > 1<<20 })
			time.Sleep(50 * time.Millisecond)
			if held := b.unread(); held > 1<<20+largeChunk+framing {
				t.Errorf("%d bytes are buffered", held)
			}
			if got, err := io.ReadAll(far); !bytes.Equal(got, big) {
				t.Errorf("got %d bytes, %v", len(got), err)
			}
		})
	}
}

func TestLostConnectionIsNotEndOfData(t *testing.T) {
	a, b := connect(t, nil)
	cut, cutFar := open(t, a, b, 1)
	whole, wholeFar := open(t, a, b, 2)
	_, _ = cut.Write([]byte("part"))
	must(t, cut.Flush())
	must(t, send(whole, []byte("all")))
	a.Shutdown()

	got, err := io.ReadAll(cutFar)
	if string(got) != "part" || !errors.Is(err, ErrConnectionLost) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("the cut channel gave %q, %v", got, err)
	}
	if got, err := io.ReadAll(wholeFar); string(got) != "all" || err != nil {
		t.Errorf("the complete channel gave %q, %v", got, err)
	}
}

func TestCloseStopsTheWriterButNeverEndsTheData(t *testing.T) {
	a, b := connect(t, nil)
	near, far := open(t, a, b, 1)
	if !far.Close(ErrClosed) {
		t.Error("an output without an end was not reported")
	}
	if _, err := near.ReadFrom(rand.NewChaCha8([32]byte{})); !errors.Is(err, ErrPeerStopped) {
		t.Errorf("writing gave %v", err)
	}
	if near.InputEnded() {
		t.Error("the peer took Close for the end of the data")
	}
}

func TestWaitWithoutProgressFailsOnlyItsChannel(t *testing.T) {
	a, b := connect(t, func(c *Config) { c.Timeout = 100 * time.Millisecond })
	near, far := open(t, a, b, 1)
	go func() {
		for near.Flush() == nil && !near.InputEnded() { // signals are no progress
			b.Receive(1, Unblock)
			time.Sleep(5 * time.Millisecond)
		}
	}()
	if _, err := io.ReadAll(far); !errors.Is(err, ErrStalled) {
		t.Errorf("reading gave %v", err)
	}
	must(t, b.Err())
}

func FuzzReadChunk(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\x00\x00\x00\x03abc\x00\x00\x00\x00\x00\x00\x00\x05\x00\x00\x00\x00\x01"))
	f.Add([]byte("\x00\x00\x00\x01\xff\xff\xff\xff"))
	f.Add(append([]byte("\x00\x00\x00\x01\x00\x00\x20\x00"), noise(0x2000)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		near, far := net.Pipe()
		go func() {
			_, _ = far.Write(input)
			far.Close()
		}()
		budget := &Budget{Max: 1 << 30}
		c := newConn(near, func(c *Config) { c.Budget, c.SendBlock = budget, false })
		ch, err := c.Open(1, nil)
		must(t, err)
		readAllChunks(c)
		if n, _ := ch.WriteTo(io.Discard); n > int64(len(input)) {
			t.Errorf("%d bytes came of %d", n, len(input))
		}
		if ch.Close(ErrClosed); budget.used.Load() != 0 {
			t.Error("the budget was not given back")
		}
	})
}
