package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// marker is one word in lower case, so that a search index keeps it as it is.
const marker = "zq7xk3vw9jh5pm2f"

// filesWithMarker searches some folders.
func filesWithMarker(t *testing.T, folders ...string) (found []string) {
	for _, folder := range folders {
		must(t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
			var data []byte
			if err == nil && entry.Type().IsRegular() {
				data, err = os.ReadFile(path)
			}
			if bytes.Contains(data, []byte(marker[2:])) { // an index leaves out what a word shares with the one before
				found = append(found, path)
			}
			if errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		}))
	}
	return found
}

// auditWithMarker searches the audit as the server gives it, since recordings are stored compressed.
func auditWithMarker(t *testing.T, c *client.Client) (found []string) {
	read := func(record, part string) []byte {
		body, err := c.AuditRecord(t.Context(), record, part)
		must(t, err)
		defer body.Close()
		data, err := io.ReadAll(body)
		must(t, err)
		return data
	}
	for record, err := range c.AuditRecords(t.Context(), client.AuditQuery{}) {
		must(t, err)
		if info := read(record, "info"); bytes.Contains(slices.Concat(info, read(record, "in"), read(record, "out")), []byte(marker)) {
			found = append(found, string(info))
		}
	}
	return found
}

func sendInput(t *testing.T, c *client.Client, id, operation, input string, params ...string) dop.Message {
	t.Helper()
	stream, err := c.Invoke(t.Context(), dop.Request{Object: id, Operation: operation, Params: dop.NewPairs(params...)})
	must(t, err)
	defer stream.Close()
	_, err = io.WriteString(stream, input)
	must(t, errors.Join(err, stream.CloseWrite()))
	status, err := stream.ReadStatus()
	must(t, err)
	return status
}

func TestPurgedMarkerIsInNoFile(t *testing.T) {
	t.Parallel()
	s3 := storagetest.StartS3(t)
	source := startServer(t, "--audit")
	replica := newServer(t, "--join", source.invite(), "--audit", "--elements", s3.NewBucket(t))
	replica.start()
	ctx, c, there := t.Context(), source.connect().Client, replica.connect().Client
	putLines := func(name, data string) string {
		return fmt.Sprintf("put:elementid=%s\ndata:size=%d\n%s", name, len(data), data)
	}
	marked := func(size int) string { return marker + string(noise(size)) }
	copied := func() { replica.run("mirror", "status", "--wait") }

	// One object goes whole. The other keeps all but the past of one element.
	whole := sendInput(t, c, "", "dorepo/change", putLines("small", marked(10))+putLines("large", marked(3<<19)), "create", "1", "att.title", marker).Get("objectid")
	partly := source.run("put", writeFile(t, "e", []byte(marked(100_000))), writeFile(t, "other", []byte("stays")))
	for _, id := range []string{whole, partly} {
		must(t, c.Append(ctx, id, "e", strings.NewReader(marked(11))))
		must(t, c.SetAttributes(ctx, id, "e", map[string]string{"note": marker}))
		for _, size := range []int{12, 200_000, 1<<20 + 1} {
			must(t, c.Put(ctx, id, "e", strings.NewReader(marked(size))))
		}
		sendInput(t, c, id, "dorepo/stage", putLines("e", marked(13))+putLines("e", marked(70_000)), "batch", "b")
	}
	copied()
	for _, s := range []*testServer{source, replica} {
		wantPhrases(t, s.run("search", marker), whole)
		wantPhrases(t, s.run("get", partly, "e"), marker)
	}
	must(t, errors.Join(c.Put(ctx, partly, "e", strings.NewReader("redacted")), c.DeleteAttributes(ctx, partly, "e", "note")))
	for _, s := range []*testServer{source, replica} {
		wantPhrases(t, strings.Join(filesWithMarker(t, s.data), " "), "repository.db", "search.db")
	}
	if len(filesWithMarker(t, s3.Dir)) == 0 || len(auditWithMarker(t, c)) == 0 || len(auditWithMarker(t, there)) == 0 {
		t.Fatal("the marker is not found even before the purge")
	}

	source.run("invoke", partly, "dorepo/purge", "elementid=e")
	source.run("invoke", whole, "dorepo/purge", "wait=100000")
	if found := slices.Concat(filesWithMarker(t, source.data), auditWithMarker(t, c)); len(found) > 0 {
		t.Errorf("at the source, the marker is still in %q", found)
	}
	copied()
	eventually(t, func() error {
		if found := filesWithMarker(t, replica.data, s3.Dir); len(found) > 0 {
			return fmt.Errorf("at the mirror, the marker is still in %q", found)
		}
		return nil
	})
	if found := auditWithMarker(t, there); len(found) > 0 {
		t.Errorf("at the mirror, the marker is still in %q", found)
	}
	for _, s := range []*testServer{source, replica} {
		wantPhrases(t, s.run("get", partly, "e")+s.run("get", partly, "other"), "redactedstays")
		s.run("verify")
	}
}
