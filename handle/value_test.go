package handle_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
)

type valueVectors struct {
	Values []struct {
		Description string
		Hex         ht.Hex
		JSON        json.RawMessage
	}
	Hashes []struct {
		Handle   string
		Option   handle.HashOption
		Position uint32 `json:"position_of_7"`
	} `json:"server_hash"`
}

func listOfOne(encoded []byte) []byte { return slices.Concat([]byte{0, 0, 0, 1}, encoded) }

func TestValueVectors(t *testing.T) {
	for _, vector := range ht.Load[valueVectors](t, "values.json").Values {
		t.Run(vector.Description, func(t *testing.T) {
			values, err := handle.UnmarshalValues(listOfOne(vector.Hex))
			ht.Check(t, err)
			written, err := json.Marshal(values[0])
			ht.Check(t, err)
			var got, want map[string]any
			ht.Check(t, json.Unmarshal(written, &got))
			ht.Check(t, json.Unmarshal(vector.JSON, &want))
			if !reflect.DeepEqual(got, want) {
				t.Errorf("JSON is %s, want %s", written, vector.JSON)
			}
			var read handle.Value
			ht.Check(t, json.Unmarshal(vector.JSON, &read))
			if encoded := handle.AppendValue(nil, read); !bytes.Equal(encoded, vector.Hex) || read.Size() != len(encoded) {
				t.Errorf("from JSON: %x of size %d, want %x", encoded, read.Size(), vector.Hex)
			}
		})
	}
}

func TestServerByHash(t *testing.T) {
	site := handle.Site{}
	for id := range uint32(7) {
		site.Servers = append(site.Servers, handle.Server{ID: id})
	}
	for _, vector := range ht.Load[valueVectors](t, "values.json").Hashes {
		site.HashBy = vector.Option
		if got := site.ServerFor(vector.Handle).ID; got != vector.Position {
			t.Errorf("%+v: got position %d", vector, got)
		}
	}
}

func TestSiteFiles(t *testing.T) {
	key := ht.NewKey(t).Public()
	for _, address := range []string{"192.0.2.7", "2001:db8::7", "::1"} {
		site := handle.NewSite(netip.MustParseAddr(address), 2641, 8000, key)
		text, err := json.Marshal(site)
		ht.Check(t, err)
		for _, file := range [][]byte{site.Marshal(), text, append([]byte("\ufeff\r\n"), text...)} {
			got, err := handle.ParseSite(file)
			ht.Check(t, err)
			if !bytes.Equal(got.Marshal(), site.Marshal()) || got.Servers[0].Address.String() != address {
				t.Errorf("got %+v, want %+v", got, site)
			}
		}
	}
	for _, bad := range []string{"", "{}", `{"servers":[{"address":"example.org"}]}`, `{"protocolVersion":"two"}`} {
		if _, err := handle.ParseSite([]byte(bad)); err == nil {
			t.Errorf("%q was taken for a site", bad)
		}
	}
}

func TestValuesSurviveBothEncodings(t *testing.T) {
	value := rapid.Custom(func(t *rapid.T) handle.Value {
		return handle.Value{
			Index: rapid.Uint32().Draw(t, "index"), TTL: rapid.Uint32().Draw(t, "ttl"), Timestamp: rapid.Uint32().Draw(t, "time"),
			AbsoluteTTL: rapid.Bool().Draw(t, "absolute"), Permissions: handle.Permissions(rapid.IntRange(0, 15).Draw(t, "permissions")),
			Type:       rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{handle.TypeAdmin, handle.TypeVList, handle.TypeSite, handle.TypeSecretKey})).Draw(t, "type"),
			Data:       rapid.SliceOf(rapid.Byte()).Draw(t, "data"),
			References: rapid.SliceOfN(rapid.Make[handle.Ref](), 0, 2).Draw(t, "references"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		encoded := handle.MarshalValues(rapid.SliceOf(value).Draw(t, "values"))
		values, err := handle.UnmarshalValues(encoded)
		if err != nil {
			t.Fatal(err)
		}
		text, _ := json.Marshal(values)
		var back []handle.Value
		if err := json.Unmarshal(text, &back); err != nil || !bytes.Equal(handle.MarshalValues(back), encoded) {
			t.Fatalf("%s came back as %+v, %v", text, back, err)
		}
	})
}

func TestValueJSONInput(t *testing.T) {
	for text, want := range map[string]string{
		`{"index":1,"type":"URL","data":"x"}`:                                        `1 "x" 86400 1110`,
		`{"index":"2","type":"A","data":{"format":"hex","value":"4142"},"ttl":"60"}`: `2 "AB" 60 1110`,
		`{"index":3,"type":"HS_SECKEY","data":"pw"}`:                                 `3 "pw" 86400 1100`,
		`{"index":4,"ttl":"1970-01-01 01:01:00+0100"}`:                               `4 "" 60 1110`,
		`{"type":"URL","data":"x"}`:                                                  `needs an "index"`,
		`{"index":5.0,"data":42,"ttl":60.0}`:                                         `5 "42" 60 1110`,
		`{"index":6,"data":{"format":"string","value":true}}`:                        `6 "true" 86400 1110`,
		`{"index":1.5}`:                                             `not an index`,
		`{"index":-1}`:                                              `not an index`,
		`{"index":1,"permissions":"111"}`:                           `four digits`,
		`{"index":1,"ttl":"soon"}`:                                  `neither seconds nor a time`,
		`{"index":1,"data":{"format":"rot13","value":""}}`:          `unknown data format`,
		`{"index":1,"data":{"format":"key","value":{"kty":"RSA"}}}`: `malformed`,
		`{"index":1,"data":{"format":"admin","value":{"handle":"a/b","index":"300"}}}`: `twelve digits`,
	} {
		var v handle.Value
		err := json.Unmarshal([]byte(text), &v)
		got := fmt.Sprintf("%d %q %d %v", v.Index, v.Data, v.TTL, v.Permissions)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestNames(t *testing.T) {
	for text, want := range map[string]string{
		" 10.1/a%20b ": "10.1/a%20b", "HDL:10.1/x": "10.1/x", "info:hdl/10.1/x": "10.1/x", "doi:10.1/x": "10.1/x",
		"https://hdl.handle.net/10.1/a%23b?noredirect": "10.1/a#b", "http://localhost:8000/api/handles/10.1/a//b": "10.1/a//b",
		"noslash": "", "10.1/": "", "/x": "", "10.1/\x00": "", "10.1/\xff": "", "https://x/%zz": "", "1/" + strings.Repeat("x", 2047): "",
	} {
		if got, err := handle.ParseName(text); got != want || (err == nil) != (want != "") {
			t.Errorf("ParseName(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
	for text, want := range map[string]handle.Ref{"300:a/b:c": {Handle: "a/b:c", Index: 300}, "a/b:c": {Handle: "a/b:c"}} {
		if got, err := handle.ParseRef(text); got != want || err != nil {
			t.Errorf("ParseRef(%q) = %v, %v", text, got, err)
		}
	}
	if !handle.CaseSensitive.Equal("AB/x", "ab/x") || handle.CaseSensitive.Equal("ab/X", "ab/x") || handle.CaseInsensitive.Equal("a/É", "a/é") {
		t.Error("only ASCII folds, and a prefix always does")
	}
}

func TestLinksLeadBackToTheHandle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := "10.1/" + rapid.StringOfN(rapid.RuneFrom([]rune("a/.#?+% é\\\"<:")), 1, 8, -1).Draw(t, "suffix")
		escaped := "/" + handle.PathEscape(name)
		u, err := url.Parse("https://proxy.example" + escaped)
		if err != nil || u.Path != "/"+name || path.Clean(escaped) != escaped {
			t.Fatalf("%q was written as %q", name, escaped)
		}
	})
}

func FuzzValues(f *testing.F) {
	for _, vector := range ht.Load[valueVectors](f, "values.json").Values {
		f.Add(listOfOne(vector.Hex))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		values, _ := handle.UnmarshalValues(data)
		for _, v := range values {
			v.Permissions &= 15
			text, err := json.Marshal(v)
			ht.Check(t, err)
			var back handle.Value
			ht.Check(t, json.Unmarshal(text, &back))
			if !bytes.Equal(back.Data, v.Data) {
				t.Errorf("%x came back as %x", v.Data, back.Data)
			}
		}
	})
}

func FuzzValueJSON(f *testing.F) {
	for _, vector := range ht.Load[valueVectors](f, "values.json").Values {
		f.Add([]byte(vector.JSON))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var v handle.Value
		if json.Unmarshal(text, &v) == nil {
			_, err := handle.UnmarshalValues(handle.MarshalValues([]handle.Value{v}))
			ht.Check(t, err)
		}
	})
}
