package bench

import (
	"bytes"
	"errors"
	"io"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		samples := rapid.SliceOfN(rapid.Int64Range(0, int64(time.Hour)), 1, 300).Draw(t, "samples")
		var counted tally
		for _, sample := range samples {
			counted.add(time.Duration(sample), nil)
		}
		counted.add(2*time.Hour, errors.New("failures have no latency"))
		slices.Sort(samples)
		for _, percent := range []float64{50, 90, 99, 100} {
			want := samples[int(math.Ceil(float64(len(samples))*percent/100))-1]
			if got := int64(counted.percentile(percent)); max(got-want, want-got) > want/100 {
				t.Fatalf("percentile %v is %d, want %d", percent, got, want)
			}
		}
	})
}

func TestContentIsChecked(t *testing.T) {
	const size = 600_000
	good, err := io.ReadAll(&pattern{size: size})
	if err := errors.Join(err, checkContent(bytes.NewReader(good), size)); err != nil {
		t.Fatal(err)
	}
	flipped := bytes.Clone(good)
	flipped[size-1]++
	swapped := slices.Concat(good[1<<18:1<<19], good[:1<<18], good[1<<19:])
	for name, content := range map[string][]byte{"flipped": flipped, "swapped": swapped, "short": good[:size-1], "long": append(good, 0)} {
		if checkContent(bytes.NewReader(content), size) == nil {
			t.Errorf("%s content passed", name)
		}
	}
}

func TestResponsesAreChecked(t *testing.T) {
	key, err := handle.GenerateKey(2048)
	if err != nil {
		t.Fatal(err)
	}
	values := []handle.Value{handle.NewValue(1, handle.TypeURL, []byte("x"))}
	request := wire.Message{Op: wire.OpResolve, Flags: wire.Certify | wire.RequestDigest, Body: wire.Query{Name: "a/b"}.Append(nil)}
	request.Version = wire.Current
	respond := func(name string, values []handle.Value) wire.Message {
		m := request
		m.Code, m.Body = wire.CodeSuccess, wire.AppendRecord(request.Digest(wire.Current), name, values)
		if err := m.Sign(key); err != nil {
			t.Fatal(err)
		}
		return m
	}
	unsigned, altered := respond("a/b", values), respond("a/b", values)
	unsigned.Credential = nil
	altered.Serial++
	for name, response := range map[string]wire.Message{
		"good": respond("a/b", values), "another handle": respond("a/c", values), "empty": respond("a/b", nil), "unsigned": unsigned, "altered": altered,
	} {
		e, payload, err := wire.ParseEnvelope(response.Append(nil))
		if err != nil {
			t.Fatal(err)
		}
		f := flow{key: key.Public()}
		if err := f.check(&request, e, payload); (err == nil) != (name == "good") {
			t.Errorf("%s response: %v", name, err)
		}
	}
}
