package dop

import (
	"bufio"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMessageRoundTrip(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.StringOf(rapid.RuneFrom([]rune("a=&%:,\\\n\r +;?ü"))))
	rapid.Check(t, func(t *rapid.T) {
		m := Message{Type: rapid.StringMatching("[a-z]+").Draw(t, "type")}
		for range rapid.IntRange(0, 4).Draw(t, "pairs") {
			m.Add(text.Draw(t, "key"), text.Draw(t, "value"))
		}
		items := append(rapid.SliceOf(text).Draw(t, "items"), "last")
		m.AddArray("array", items)
		line := m.Append(nil)
		if i := slices.IndexFunc(line, func(b byte) bool { return b < ' ' || b > '~' }); i != len(line)-1 {
			t.Fatalf("%q is not one line of ASCII", line)
		}
		got, err := ParseMessage(line)
		if err != nil || !reflect.DeepEqual(got, m) || !slices.Equal(got.Array("array"), items) {
			t.Fatalf("%q gave %#v, %v", line, got, err)
		}
	})
}

func TestMessageLookups(t *testing.T) {
	m, err := ParseMessage([]byte("Do:K=1&k=2&bare&t=YES&n=-7&b=0aFf&s=a+b %c3%BC ü&Params.att.Title=x&params.att.title=y&bad=1.5\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	flag, _ := m.Bool("T", false)
	n, _ := m.Int("n", 0)
	absent, _ := m.Int("absent", 9)
	data, _ := m.Bytes("b")
	_, bare := m.Lookup("bare")
	got := []any{m.Is("do"), m.Get("K"), bare, flag, n, absent, data, m.Get("s"), m.Sub("params").Sub("att").Map()}
	want := []any{true, "2", true, true, int64(-7), int64(9), []byte{10, 255}, "a+b ü ü", map[string]string{"Title": "x", "title": "y"}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	_, intErr := m.Int("bad", 0)
	_, boolErr := m.Bool("bad", false)
	_, bytesErr := m.Bytes("bad")
	for _, err := range []error{intErr, boolErr, bytesErr} {
		if !errors.Is(err, ErrBadRequest) || !strings.Contains(err.Error(), "bad") {
			t.Errorf("a malformed value gave %v", err)
		}
	}
}

func TestReadMessage(t *testing.T) {
	for input, want := range map[string]error{
		"a:b=" + strings.Repeat("x", 90) + "\n": nil,
		"a:b=" + strings.Repeat("x", 99) + "\n": ErrProtocol,
		"a:\n":                                  nil,
		"":                                      io.EOF,
		"\na:b\n":                               io.EOF,
		"a:b=cut":                               io.ErrUnexpectedEOF,
		"no colon\n":                            ErrProtocol,
		"a:b=100%\n":                            ErrProtocol,
		"a:b=%zz\n":                             ErrProtocol,
	} {
		if _, err := readMessage(bufio.NewReaderSize(strings.NewReader(input), 16), 100); !errors.Is(err, want) {
			t.Errorf("%q gave %v, want %v", input, err, want)
		}
	}
}

func TestServerInfo(t *testing.T) {
	servers := []ServerInfo{{"1", "<main> & co", "::1", 9900, 9900, []byte{1, 0xab}}, {ID: "2", Host: "mirror.example", Port: 1}}
	if got, err := ParseServerInfo(EncodeServerInfo(servers)); err != nil || !reflect.DeepEqual(got, servers) {
		t.Errorf("got %v, %v", got, err)
	}
	byHand := "\ufeff<?xml version='1.0' encoding='utf8'?>\r\n<ServerInfo><SERVER><protocol>HTTP</protocol></SERVER>\r\n" +
		"<Server><HostAddress> a </HostAddress><publickey>01\r\n AB</publickey><ssl-port>-1</ssl-port><other/></Server></ServerInfo>"
	want := []ServerInfo{{Host: "a", Port: 9901, PublicKey: []byte{1, 0xab}}}
	if got, err := ParseServerInfo([]byte(byHand)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{"", "<serverinfo/>", "<s><server><port>1</port></server></s>", "<s><server><hostaddress>a</hostaddress><port>70000</port></server></s>"} {
		if _, err := ParseServerInfo([]byte(bad)); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func FuzzParseMessage(f *testing.F) {
	for _, chunk := range readSession(f).chunks[:40] {
		f.Add(chunk.data)
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		m, err := ParseMessage(line)
		if err != nil || strings.Contains(m.Type, ":") {
			return
		}
		m.Sub("params").Array("att")
		if again, err := ParseMessage(m.Append(nil)); err != nil || again.Type != m.Type || !slices.Equal(again.Pairs, m.Pairs) {
			t.Errorf("%#v came back as %#v, %v", m, again, err)
		}
	})
}

func FuzzParseServerInfo(f *testing.F) {
	f.Add(EncodeServerInfo([]ServerInfo{{"1", "label", "127.0.0.1", 9900, 9900, []byte{1}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if servers, err := ParseServerInfo(data); err == nil {
			if again, err := ParseServerInfo(EncodeServerInfo(servers)); err != nil || len(again) != len(servers) {
				t.Errorf("%v came back as %v, %v", servers, again, err)
			}
		}
	})
}
