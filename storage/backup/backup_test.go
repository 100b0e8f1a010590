package backup_test

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/backup"
	"github.com/dorepo/dorepo/storage/sqlstore"
	"github.com/dorepo/dorepo/storage/storagetest"
)

type site struct {
	t       testing.TB
	store   *sqlstore.Store
	blobs   repo.BlobStore
	repo    *repo.Repository
	damaged []repo.Damage
}

func emptySite(t testing.TB) *site {
	store, blobs := storagetest.Embedded(t)
	return &site{t: t, store: store, blobs: blobs}
}

var large = strings.Repeat("0123456789", 30_000)

// fullSite has every kind of row.
func fullSite(t testing.TB) *site {
	s, ctx := emptySite(t), t.Context()
	s.repo = storagetest.Open(t, s.store, s.blobs, repo.Options{InlineBytes: 8})
	for _, id := range []string{storagetest.Prefix + "/One", "../..", "p/gone"} {
		_, err := s.repo.Create(ctx, repo.NewObject{ID: id, Creator: "p/me", Attributes: map[string]string{"title": "Grüße\n<&>", "old": "x"}})
		must(t, err)
		object, err := s.repo.Object(ctx, id)
		must(t, err)
		for name, content := range map[string]string{
			"a": "inline", "a/b": "in a blob of " + id, "empty": "", "dir/large.txt": large, "../up": "x", "internal.rights": "accept:* * *\n", "dropped": "x",
		} {
			_, err := s.repo.PutElement(ctx, object, name, strings.NewReader(content), repo.PutOptions{Attributes: map[string]string{"k": name}})
			must(t, err)
		}
		must(t, errors.Join(s.repo.DeleteElement(ctx, object, "dropped", nil), s.repo.DeleteAttributes(ctx, object, "", []string{"old"})))
		if id == "p/gone" {
			must(t, s.repo.Delete(ctx, object))
		}
	}
	handles := s.repo.Handles()
	for _, name := range []string{"p/kept", "p/gone"} {
		must(t, handles.Put(ctx, name, []handle.Value{handle.NewValue(1, "HS_ADMIN", []byte{0xff, 0})}, 0))
	}
	gone, err := handles.Get(ctx, "p/gone")
	must(t, err)
	upload := s.repo.NewUpload()
	defer upload.Close()
	input, err := upload.Add(ctx, "", strings.NewReader("recorded input"))
	must(t, errors.Join(err, handles.Delete(ctx, gone.Name, gone.Seq),
		s.repo.AddAuditRecord(ctx, repo.AuditRecord{Time: 5, Caller: "p/me", Info: []byte("info"), Input: input}),
		s.repo.SetState(ctx, "mirror/peer", []byte{1}), s.repo.SetState(ctx, "local/cursor", []byte{2})))
	return s
}

func (s *site) options() backup.Options {
	return backup.Options{TempDir: s.t.TempDir(), Damaged: func(d repo.Damage) { s.damaged = append(s.damaged, d) }}
}

func (s *site) backup() []byte {
	var archive bytes.Buffer
	s.damaged = nil
	server := backup.Server{Prefix: storagetest.Prefix, Number: 7, Files: map[string][]byte{"keys/site.bin": []byte("key")}}
	summary, err := backup.Write(s.t.Context(), &archive, s.repo, s.store, server, s.options())
	if must(s.t, err); summary.Damaged != int64(len(s.damaged)) {
		s.t.Errorf("%+v, but %v", summary, s.damaged)
	}
	return archive.Bytes()
}

func (s *site) restore(data []byte) error {
	archive, err := backup.Open(bytes.NewReader(data), s.options())
	if err != nil {
		return err
	}
	defer archive.Close()
	return archive.Restore(s.t.Context(), backup.Target{Store: s.store, Open: func() (*repo.Repository, error) {
		s.repo, err = repo.Open(s.t.Context(), s.store, s.blobs, repo.Options{Prefix: archive.Server.Prefix, InlineBytes: 64})
		return s.repo, err
	}})
}

// dump describes every row and every byte, but not where the bytes are.
func (s *site) dump() string {
	var text strings.Builder
	ctx := s.t.Context()
	line := func(value any, err error) { must(s.t, err); fmt.Fprintf(&text, "%+v\n", value) }
	inline := func(content *repo.Content) {
		data, err := s.repo.ReadSmall(ctx, *content)
		if content.Size > 0 {
			line(sha256.Sum256(data), err)
		}
		content.Blob, content.Data = "", nil
	}
	line(s.store.Head(ctx))
	line(s.store.State(ctx, "mirror/"))
	objects, err := s.store.Objects(ctx, 0, 1000)
	for _, object := range objects {
		line(s.store.Object(ctx, object.Key))
	}
	elements, elementsErr := s.store.ElementRange(ctx, &repo.Element{Object: -1 << 62}, 1<<62, true, 1000)
	for _, element := range elements {
		inline(&element.Content)
		line(*element, nil)
	}
	for version, err := range s.repo.VersionLog(ctx, 0) {
		line(version, err)
		line(s.repo.Usage(ctx, version.Creator))
		for delta, err := range s.repo.Deltas(ctx, version) {
			line(delta, err)
		}
	}
	for transaction, err := range s.repo.Transactions(ctx, 0) {
		line(transaction, err)
	}
	handles, handlesErr := s.store.HandleLog(ctx, 0, 1000)
	for _, record := range handles {
		line(s.store.Handle(ctx, handle.Fold(record.Name)))
	}
	for record, err := range s.repo.AuditRecords(ctx, repo.AuditFilter{}) {
		inline(&record.Input)
		line(record, err)
	}
	must(s.t, errors.Join(err, elementsErr, handlesErr))
	return text.String()
}

type file struct{ name, body string }

func unpack(t testing.TB, archive []byte) (files []file) {
	plain, err := zstd.DecodeTo(nil, archive)
	must(t, err)
	for reader := tar.NewReader(bytes.NewReader(plain)); ; {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		must(t, err)
		body, err := io.ReadAll(reader)
		must(t, err)
		files = append(files, file{strings.TrimPrefix(header.Name, "dorepo-backup/"), string(body)})
	}
}

func plainTar(t testing.TB, files []file) []byte {
	var plain bytes.Buffer
	writer := tar.NewWriter(&plain)
	for _, f := range files {
		must(t, writer.WriteHeader(&tar.Header{Name: "dorepo-backup/" + f.name, Size: int64(len(f.body))}))
		_, err := io.WriteString(writer, f.body)
		must(t, err)
	}
	must(t, writer.Close())
	return plain.Bytes()
}

func TestRestoreGivesTheSameRepository(t *testing.T) {
	from, to := fullSite(t), emptySite(t)
	archive := from.backup()
	must(t, to.restore(archive))
	if got, want := to.dump(), from.dump(); got != want {
		t.Errorf("restored:\n%s\noriginal:\n%s", got, want)
	}
	if cursor, err := to.repo.State(t.Context(), "local/cursor"); err != nil || cursor != nil || to.repo.Instance() == from.repo.Instance() {
		t.Errorf("the restored repository has the original's instance or local state (%v)", err)
	}
	must(t, backup.CheckWhole(t.Context(), to.store))
	if err := to.restore(archive); !errors.Is(err, backup.ErrNotEmpty) || to.dump() != from.dump() {
		t.Errorf("a second restore gives %v", err)
	}
}

func TestArchiveIsUsefulAlone(t *testing.T) {
	files, bodies, sums := unpack(t, fullSite(t).backup()), map[string]string{}, ""
	for _, f := range files[:len(files)-1] {
		bodies[f.name] = f.body
		sums += fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(f.body)), f.name)
	}
	if last := files[len(files)-1]; last != (file{"SHA256SUMS", sums}) {
		t.Errorf("the last file is %v; want the sums\n%s", last, sums)
	}
	if bodies["objects/20.500.123/One/dir/large.txt"] != large || bodies["server/keys/site.bin"] != "key" || strings.Contains(bodies["state.jsonl"], "local/") {
		t.Errorf("the archive has %q", slices.Sorted(maps.Keys(bodies)))
	}
}

func TestBadArchivesAreRefused(t *testing.T) {
	from, to := fullSite(t), emptySite(t)
	archive := from.backup()
	refused := func(what string, bad []byte, phrase string) {
		if err := to.restore(bad); !errors.Is(err, backup.ErrCorrupt) || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("%s gives %v; want %q", what, err, phrase)
		}
	}
	for _, size := range []int{0, 2, 100, len(archive) / 2, len(archive) - 5, len(archive) - 1} {
		refused(fmt.Sprint("a cut at ", size), archive[:size], "cut short")
	}
	refused("a text", []byte("this is no backup"), "not in zstd format")
	for _, at := range []int{len(archive) / 3, len(archive) - 20, len(archive) - 1} {
		flipped := bytes.Clone(archive)
		flipped[at] ^= 0x10
		refused(fmt.Sprint("a flip at ", at), flipped, "")
	}
	files := unpack(t, archive)
	pack := func(files []file) []byte { return zstd.EncodeTo(nil, plainTar(t, files)) }
	refused("an extra file", pack(append(slices.Clone(files), file{"extra", ""})), "after its end")
	for i, f := range files {
		if strings.HasPrefix(f.name, "objects/20.500") {
			continue // the other object's are alike
		}
		refused("leaving out "+f.name, pack(slices.Delete(slices.Clone(files), i, i+1)), "")
		altered := slices.Clone(files)
		if altered[i].body = strings.NewReplacer("1", "2", "key", "kez", "in", "on").Replace(f.body); altered[i] == f {
			altered[i].body += "x"
		}
		if f.name != "manifest.json" {
			refused("altering "+f.name, pack(altered), "")
			continue
		}
		altered[i].body = strings.Replace(f.body, `"version": 2`, `"version": 3`, 1)
		if err := to.restore(pack(altered)); err == nil || !strings.Contains(err.Error(), "upgrade dorepo") {
			t.Errorf("a later format gives %v", err)
		}
	}
	if err := backup.CheckWhole(t.Context(), to.store); !errors.Is(err, backup.ErrUnfinished) {
		t.Errorf("after failed restores the store says %v", err)
	}

	// A restore that fails at its very end has committed its rows, and the next must not keep them.
	opened, err := backup.Open(bytes.NewReader(fullSite(t).backup()), to.options())
	must(t, err)
	defer opened.Close()
	err = opened.Restore(t.Context(), backup.Target{
		Store: to.store, Open: func() (*repo.Repository, error) { return to.repo, nil }, Finish: func() error { return io.ErrShortWrite },
	})
	if !errors.Is(err, io.ErrShortWrite) {
		t.Fatal(err)
	}
	if must(t, to.restore(archive)); to.dump() != from.dump() {
		t.Error("a restore after failed ones differs from the original")
	}
}

func TestDamageIsNamedAndTheRestSaved(t *testing.T) {
	from, to, ctx := fullSite(t), emptySite(t), t.Context()
	spoil := func(id, name, replacement string) repo.Damage {
		object, err := from.repo.Object(ctx, id)
		must(t, err)
		element, err := from.repo.Element(ctx, object, name)
		must(t, err)
		if must(t, from.blobs.Delete(ctx, element.Blob)); replacement != "" {
			must(t, from.blobs.Put(ctx, element.Blob, strings.NewReader(replacement)))
		}
		return repo.Damage{ObjectID: id, Element: name, Missing: replacement == ""}
	}
	want := []repo.Damage{
		spoil(storagetest.Prefix+"/One", "a/b", ""), spoil(storagetest.Prefix+"/One", "dir/large.txt", "short"), spoil("../..", "a/b", "IN A BLOB OF ../.."),
	}
	must(t, to.restore(from.backup()))
	fixity, err := to.repo.Verify(ctx, nil, func(repo.Damage) error { return nil })
	must(t, err)
	for what, got := range map[string][]repo.Damage{"backup": from.damaged, "restore": to.damaged, "verify": fixity.Damage} {
		if len(got) != len(want) || slices.ContainsFunc(want, func(d repo.Damage) bool { return !slices.Contains(got, d) }) {
			t.Errorf("%s names %v; want %v", what, got, want)
		}
	}
}

// badSector fails reads of the large blobs at one offset, so many times.
type badSector struct {
	repo.BlobStore
	failures atomic.Int64
	outage   atomic.Bool // the first failure then takes the whole store with it
	down     atomic.Bool
}

func (b *badSector) Get(ctx context.Context, key string, start, length int64) (io.ReadCloser, error) {
	const offset = 100_000
	if b.down.Load() {
		return nil, syscall.EIO
	}
	body, err := b.BlobStore.Get(ctx, key, start, length)
	if err != nil || start+length <= offset || b.failures.Add(-1) < 0 {
		return body, err
	}
	b.down.Store(b.outage.Load())
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(io.LimitReader(body, offset-start), iotest.ErrReader(syscall.EIO)), body}, nil
}

func TestUnreadableBytesAreToldFromAnOutage(t *testing.T) {
	from, ctx := fullSite(t), t.Context()
	disk := &badSector{BlobStore: from.blobs}
	from.repo = storagetest.Open(t, from.store, disk, repo.Options{})
	verify := func() (repo.Fixity, error) { return from.repo.Verify(ctx, nil, func(repo.Damage) error { return nil }) }

	disk.failures.Store(1)
	if fixity, err := verify(); err != nil || len(fixity.Damage) > 0 {
		t.Errorf("one failure gave %v, %v", fixity.Damage, err)
	}

	disk.failures.Store(math.MaxInt64)
	want := []repo.Damage{
		{ObjectID: storagetest.Prefix + "/One", Element: "dir/large.txt", Missing: true, Unreadable: true},
		{ObjectID: "../..", Element: "dir/large.txt", Missing: true, Unreadable: true},
		{ObjectID: "p/gone", Element: "dir/large.txt", Missing: true, Unreadable: true, Earlier: true},
	}
	must(t, emptySite(t).restore(from.backup()))
	same := func(a, b repo.Damage) bool { a.Version = ""; return a == b }
	if fixity, err := verify(); err != nil || !slices.EqualFunc(fixity.Damage, want, same) || !slices.Equal(from.damaged, want) {
		t.Errorf("verify names %v (%v), and backup %v", fixity.Damage, err, from.damaged)
	}

	disk.outage.Store(true)
	if fixity, err := verify(); !errors.Is(err, syscall.EIO) || len(fixity.Damage) > 0 {
		t.Errorf("an outage gave %v, %v", fixity.Damage, err)
	}
	if summary, err := backup.Write(ctx, io.Discard, from.repo, from.store, backup.Server{}, from.options()); !errors.Is(err, syscall.EIO) {
		t.Errorf("a backup in an outage gave %+v, %v", summary, err)
	}
}

// FuzzArchive changes the tar, not its compression, so that changes reach the reader of the format.
func FuzzArchive(f *testing.F) {
	s := emptySite(f)
	s.repo = storagetest.Open(f, s.store, s.blobs, repo.Options{InlineBytes: 64})
	f.Add(plainTar(f, unpack(f, s.backup())))
	upload := s.repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(f.Context(), "e", strings.NewReader("bytes"))
	must(f, err)
	_, err = s.repo.Create(f.Context(), repo.NewObject{Elements: []repo.NewElement{{Name: "e", Content: content}}})
	must(f, errors.Join(err, s.repo.AddAuditRecord(f.Context(), repo.AuditRecord{Output: content})))
	f.Add(plainTar(f, unpack(f, s.backup())))
	f.Fuzz(func(t *testing.T, plain []byte) {
		archive, err := backup.Open(bytes.NewReader(zstd.EncodeTo(nil, plain)), backup.Options{})
		if err == nil {
			defer archive.Close()
			err = archive.Check(t.Context())
		}
		if err != nil && !errors.Is(err, backup.ErrCorrupt) && !strings.Contains(err.Error(), "upgrade dorepo") {
			t.Fatal(err)
		}
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
