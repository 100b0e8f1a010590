package replication

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"testing"

	"github.com/dorepo/dorepo/handle"
)

func TestRequestBytes(t *testing.T) {
	request := Request{Place: Place{ID: -1, Time: 0x0102}, Share: Share{HashBy: handle.HashWhole, Servers: 3, Position: 1}}
	body := request.Append(nil)
	if got, want := hex.EncodeToString(body), "00"+"ffffffffffffffff"+"0000000000000102"+"02"+"00000003"+"00000001"; got != want {
		t.Errorf("encoded as %s", got)
	}
	if old, err := ParseRequest(body[1:], false); err != nil || old != request {
		t.Errorf("without its tag, it reads as %+v: %v", old, err)
	}
}

func TestSharesDivideTheHandles(t *testing.T) {
	for i := range 50 {
		holders := 0
		for position := range uint32(3) {
			if (Share{HashBy: handle.HashWhole, Servers: 3, Position: position}).Filter()(&handle.Record{Name: fmt.Sprint("1/", i)}) {
				holders++
			}
		}
		if holders != 1 {
			t.Fatalf("1/%d goes to %d servers", i, holders)
		}
	}
}

func FuzzParseRequest(f *testing.F) {
	f.Add(Request{Share: Everything}.Append(nil))
	f.Add(Request{Queues: &Queues{Places: map[string]Place{"0:1:a": {ID: 4}}, Wait: 5}, Share: Everything}.Append(nil))
	f.Fuzz(func(t *testing.T, body []byte) {
		request, err := ParseRequest(body, true)
		if err != nil {
			return
		}
		request.Share.Filter()(&handle.Record{Name: "1/a"})
		if again, err := ParseRequest(request.Append(nil), true); err != nil || again.Place != request.Place || again.Share != request.Share {
			t.Fatalf("%+v came back as %+v: %v", request, again, err)
		}
	})
}

func FuzzTransaction(f *testing.F) {
	f.Add(AppendTransaction(nil, &handle.Record{Name: "1/a", Seq: 1, Stamp: 2, Values: []handle.Value{handle.NewValue(1, "URL", []byte("x"))}}))
	f.Add(AppendTransaction(nil, &handle.Record{Name: "1", Home: true, Deleted: true}))
	f.Add([]byte("\x01\x00\x00\x00\x00\x00\x00\x00\x01\xff\xff\xff\xff"))
	read := func(stream []byte) (*handle.Record, error) {
		r := NewReader(bytes.NewReader(stream))
		r.Next()
		record := r.Transaction()
		return record, r.Err()
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		record, err := read(stream)
		if err != nil {
			return
		}
		if again, err := read(AppendTransaction(nil, record)); err != nil || !reflect.DeepEqual(record, again) {
			t.Fatalf("%+v came back as %+v: %v", record, again, err)
		}
	})
}
