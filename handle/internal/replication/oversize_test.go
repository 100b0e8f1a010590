package replication

import (
	"bytes"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
)

func TestRecordThatIsTooLargeIsNamed(t *testing.T) {
	huge := &handle.Record{Name: "1/huge", Values: []handle.Value{handle.NewValue(1, "A", make([]byte, maxRecordBytes))}}
	r := NewReader(bytes.NewReader(AppendTransaction(nil, huge)))
	r.Next()
	if r.Transaction(); r.Err() == nil || !strings.Contains(r.Err().Error(), `"1/huge": a record is larger`) {
		t.Errorf("got %v", r.Err())
	}
}
