package storage_test

import (
	"errors"
	"io"
	"iter"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/storagetest"
)

// stores is a new, empty database and blob store.
type stores struct {
	rows   repo.Store
	blobs  repo.BlobStore
	inline int
}

func (s stores) open(t *testing.T, options repo.Options) *repo.Repository {
	t.Helper()
	options.InlineBytes = s.inline
	return storagetest.Open(t, s.rows, s.blobs, options)
}

// suite is every test that each set-up must pass.
var suite = map[string]func(*testing.T, stores){
	"RowsRoundTrip":              testRowsRoundTrip,
	"FailedWriteLeavesNothing":   testFailedWriteLeavesNothing,
	"SnapshotIsStable":           testSnapshotIsStable,
	"ListingsUseByteOrder":       testListingsUseByteOrder,
	"BlobsRoundTrip":             testBlobsRoundTrip,
	"CutOffBlobIsNotStored":      testCutOffBlobIsNotStored,
	"ObjectLifecycle":            testObjectLifecycle,
	"ConcurrentAppends":          testConcurrentAppends,
	"Handles":                    testHandles,
	"AuditRecords":               testAuditRecords,
	"FaultsAtEveryStep":          testFaultsAtEveryStep,
	"SweeperTakesOnlyGarbage":    testSweeperTakesOnlyGarbage,
	"SweeperWaitsForTransfers":   testSweeperWaitsForTransfers,
	"VerifyNamesDamage":          testVerifyNamesDamage,
	"OtherRepositoryIsRefused":   testOtherRepositoryIsRefused,
	"LargeObjectListsAndDeletes": testLargeObjectListsAndDeletes,

	"LargeChangeIsWholeAfterACrash":  testLargeChangeIsWholeAfterACrash,
	"UnfinishableChangeCanBeDeleted": testUnfinishableChangeCanBeDeleted,
	"ReadersSeeWholeChanges":         testReadersSeeWholeChanges,
	"RefusedChangeLeavesNothing":     testRefusedChangeLeavesNothing,
	"LogTellsOfChanges":              testLogTellsOfChanges,
	"StagedBytesWaitAndExpire":       testStagedBytesWaitAndExpire,
	"SweeperCarriesOn":               testSweeperCarriesOn,
	"NoCommitNamesSweptBytes":        testNoCommitNamesSweptBytes,

	"EveryVersionReadsBack":           testEveryVersionReadsBack,
	"BytesAreKeptOnce":                testBytesAreKeptOnce,
	"StatesWithoutAVersionAreFound":   testStatesWithoutAVersionAreFound,
	"ConcurrentWritesAreBothKept":     testConcurrentWritesAreBothKept,
	"WritesOfOtherServersGetVersions": testWritesOfOtherServersGetVersions,
	"OldVersionsExpire":               testOldVersionsExpire,
	"PurgeReachesEveryCopy":           testPurgeReachesEveryCopy,
	"VerifyCoversHistory":             testVerifyCoversHistory,
}

func TestEmbedded(t *testing.T) {
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			rows, blobs := storagetest.Embedded(t)
			test(t, stores{rows, blobs, 1024})
		})
	}
}

func TestPostgresAndS3(t *testing.T) {
	postgres, s3 := storagetest.StartPostgres(t), storagetest.StartS3(t)
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			test(t, stores{storagetest.OpenPostgres(t, postgres.NewDatabase(t)), storagetest.OpenS3(t, s3.NewBucket(t)), 0})
		})
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func collect[T any](t testing.TB, rows iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for row, err := range rows {
		must(t, err)
		all = append(all, row)
	}
	return all
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(data) // never fails
	return string(data)
}

func create(t *testing.T, r *repo.Repository, id string) *repo.Object {
	t.Helper()
	id, err := r.Create(t.Context(), repo.NewObject{ID: id})
	must(t, err)
	object, err := r.Object(t.Context(), id)
	must(t, err)
	return object
}

func put(t *testing.T, r *repo.Repository, object *repo.Object, name, data string) repo.Content {
	t.Helper()
	content, err := r.PutElement(t.Context(), object, name, strings.NewReader(data), repo.PutOptions{})
	must(t, err)
	return content
}

func get(t *testing.T, r *repo.Repository, object *repo.Object, name string) string {
	t.Helper()
	element, err := r.Element(t.Context(), object, name)
	must(t, err)
	body, err := r.ReadChecked(t.Context(), element.Content)
	return readAll(t, body, err)
}

func readAll(t testing.TB, body io.ReadCloser, err error) string {
	t.Helper()
	must(t, err)
	defer body.Close()
	data, err := io.ReadAll(body)
	must(t, err)
	return string(data)
}
