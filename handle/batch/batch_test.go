package batch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

const sample = `AUTHENTICATE SECKEY:300:p/a:b
# secret

SESSIONSETUP
USESESSION:1

CREATE p/é #1
100 HS_ADMIN 86400 1110 ADMIN 200:110011111110:0.NA/p
1 URL 60 1100 UTF8 two  spaces
200 HS_VLIST 86400 1110 LIST 300:p/a; 301:p/b;
3 BIN 86400 1110 FILE some file

REMOVE 2,3:p/x:y
DELETE p/x

HOME [::1]:2641:TCP
0.NA/q
0.NA/r
`

func readAll(r io.Reader) (all []Command, err error) {
	reader := NewReader(r, func(path string) ([]byte, error) {
		if path != "some file" {
			return nil, fs.ErrNotExist
		}
		return []byte{0, 1}, nil
	})
	for {
		c, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return all, err
		}
		all = append(all, c)
	}
}

func TestFileAsPeopleSaveIt(t *testing.T) {
	url := handletest.With(handletest.Text(1, "URL", "two  spaces"), "1100")
	url.TTL = 60
	server := resolver.Endpoint{Protocol: handle.TCP, Address: "[::1]:2641"}
	want := []Command{
		{Kind: Authenticate, Handle: "p/a:b", Credentials: resolver.Credentials{ID: handle.Ref{Handle: "p/a:b", Index: 300}, Secret: []byte("# secret")}},
		{Kind: Create, Handle: "p/é #1", Values: []handle.Value{
			handletest.Grant(100, handle.Ref{Handle: "0.NA/p", Index: 200}, 0x07f3), url,
			handletest.Group(200, handle.Ref{Handle: "p/a", Index: 300}, handle.Ref{Handle: "p/b", Index: 301}), handletest.Text(3, "BIN", "\x00\x01"),
		}},
		{Kind: Remove, Handle: "p/x:y", Indexes: []uint32{2, 3}},
		{Kind: Delete, Handle: "p/x"},
		{Kind: Home, Handle: "0.NA/q", Server: server},
		{Kind: Home, Handle: "0.NA/r", Server: server},
	}
	variants := map[string]string{
		"plain":          sample,
		"CRLF":           strings.ReplaceAll(sample, "\n", "\r\n"),
		"CRCRLF":         strings.ReplaceAll(sample, "\n", "\r\r\n"),
		"CR":             strings.ReplaceAll(sample, "\n", "\r"),
		"marks":          "\ufeff" + strings.Replace(sample, "DELETE", "\ufeffDELETE", 1) + "\x1a",
		"spaces":         " " + strings.ReplaceAll(sample, "\n", " \t\n\u00a0 "),
		"tabs":           strings.NewReplacer(" 86400 ", "\t86400\t", "CREATE ", "create\t", "2,3:", "2 , 3 : ", "some file", `"some file"`).Replace(sample),
		"no empty lines": strings.TrimSpace(strings.ReplaceAll(sample, "\n\n", "\n")),
		"comments":       "# one\n" + strings.Replace(sample, "1 URL", "# two\n1 URL", 1),
	}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, err := unicode.UTF16(order, mark).NewEncoder().String(variants["CRLF"])
			handletest.Check(t, err)
			variants[fmt.Sprint("UTF-16 ", order, mark)] = encoded
		}
	}
	for name, file := range variants {
		got, err := readAll(iotest.OneByteReader(strings.NewReader(file)))
		for i := range got {
			got[i].Line = 0
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
}

func TestErrorsNameTheirLine(t *testing.T) {
	const value = "1 URL 60 1110 UTF8 x\n"
	for file, want := range map[string]string{
		"\r\n\r\nCRATE p/x":                                   "line 3: this is not a command",
		"CREATE x\n" + value:                                  `line 1: "x" is not a handle`,
		"CREATE p/x\n\n" + value:                              "line 1: CREATE needs values",
		"ADD p/x\n" + value + "\n" + value:                    "line 4: a value must follow",
		"ADD p/x\n" + value + value:                           "line 3: index 1 is already used on line 2",
		"ADD p/x\n1 URL 1110 UTF8 x":                          `line 2: permissions "UTF8"`,
		"ADD p/x\n1 URL 1d 1110 UTF8 x":                       "line 2: the TTL",
		"ADD p/x\n1 URL 60 1110 https://x":                    "line 2: the format",
		"ADD p/x\n1 URL 60 1110 UTF8 caf\xe9":                 "line 2: the line is not UTF-8",
		"ADD p/x\n1 HS_ADMIN 60 1110 ADMIN 300:111:p/a":       "twelve digits",
		"ADD p/x\n1 HS_PUBKEY 60 1110 FILE some file":         "line 2: the file is not a public key",
		"ADD p/x\n1 BIN 60 1110 FILE other":                   "line 2: file does not exist",
		"REMOVE p/x":                                          "line 1: REMOVE takes",
		"AUTHENTICATE SECKEY:300:p/a\nDELETE p/x":             "line 2: the secret",
		"AUTHENTICATE SECKEY:300:p/a":                         "line 1: the secret",
		"HOME 127.0.0.1:2641\n0.NA/p":                         "ADDRESS:PORT:PROTOCOL",
		"HOME 127.0.0.1:2641:TCP\n\n0.NA/p":                   "line 1: HOME needs",
		"HOME 127.0.0.1:2641:TCP\n0.NA/p\np/x":                "line 3",
		"DELETE p/x\nDELETE " + strings.Repeat("x", maxBytes): "line 2: the line is over the limit",
	} {
		if _, err := readAll(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", file, err, want)
		}
	}
}

func TestDescribedValuesParseBack(t *testing.T) {
	refs := rapid.Custom(func(t *rapid.T) handle.Ref {
		return handle.Ref{Handle: rapid.StringMatching(`[0-9.]{1,5}/[a-zé:#/]{1,8}`).Draw(t, "handle"), Index: rapid.Uint32().Draw(t, "index")}
	})
	rapid.Check(t, func(t *rapid.T) {
		rights := handle.Rights(rapid.Uint16Max(uint16(handle.AllRights)).Draw(t, "rights"))
		for _, v := range []handle.Value{handletest.Grant(1, refs.Draw(t, "admin"), rights), handletest.Group(1, rapid.SliceOf(refs).Draw(t, "members")...)} {
			if data, err := TextData(v.Type, Describe(v)); err != nil || !bytes.Equal(data, v.Data) {
				t.Fatalf("%s came back as %x, %v", Describe(v), data, err)
			}
		}
	})
}

func TestRun(t *testing.T) {
	s := handletest.Start(t, "p")
	user := s.User("p/user")
	key, err := s.Admin.Key.MarshalEncrypted([]byte("open|sesame"))
	handletest.Check(t, err)
	keyFile := t.TempDir() + "/key.bin"
	handletest.Check(t, os.WriteFile(keyFile, key, 0o600))
	reader := NewReader(strings.NewReader(fmt.Sprintf(`AUTHENTICATE PUBKEY:%v
%s | open|sesame
HOME %s:TCP
0.NA/q
CREATE q/x
1 A 86400 1110 UTF8 one
2 B 86400 1110 UTF8 two
ADD q/x
3 C 86400 1110 UTF8 three
MODIFY q/x
1 A 86400 1110 UTF8 changed
REMOVE 2:q/x
AUTHENTICATE SECKEY:%v
%s
DELETE q/x
`, s.Admin.ID, keyFile, s.TCP.Address, user.ID, user.Secret)), os.ReadFile)
	runner := NewRunner(s.Client(), resolver.Credentials{})
	defer runner.Close()
	for c, err := reader.Next(); !errors.Is(err, io.EOF); c, err = reader.Next() {
		handletest.Check(t, err)
		want := wire.CodeSuccess
		if c.Kind == Delete {
			want = wire.CodeNotAuthorized
		}
		handletest.WantCode(t, runner.Run(t.Context(), c), want)
	}
	record, err := s.Store.Get(t.Context(), "q/x")
	handletest.Check(t, err)
	if v := record.Values; len(v) != 2 || string(v[0].Data) != "changed" || string(v[1].Data) != "three" {
		t.Errorf("the record is %v", v)
	}
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("\xff\xfeD\x00E\x00L\x00E\x00T\x00E\x00 \x00p\x00/\x00x\x00\r\x00"))
	f.Add([]byte("AUTHENTICATE PUBKEY:1:p/a\nsome file|x\nUNHOME h:1:udp\n0.na/p"))
	namesLine := regexp.MustCompile(`^line [1-9]\d*: `)
	f.Fuzz(func(t *testing.T, file []byte) {
		all, err := readAll(bytes.NewReader(file))
		if err != nil && !namesLine.MatchString(err.Error()) {
			t.Fatalf("%q names no line", err)
		}
		for i, c := range all {
			if handle.CheckName(c.Handle) != nil || i > 0 && c.Line <= all[i-1].Line {
				t.Fatalf("read %+v", c)
			}
		}
	})
}
