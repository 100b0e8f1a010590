package server_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

// collectBatches keeps the latest record of each name, and the last position.
func collectBatches(into map[string]*handle.Record, at *resolver.Position) func(resolver.Batch) error {
	return func(batch resolver.Batch) error {
		for _, record := range batch.Records {
			into[record.Name] = record
		}
		*at = batch.Position
		return nil
	}
}

func TestMirrorDumpsThenFollows(t *testing.T) {
	service, ctx := handletest.Start(t, "20.1"), t.Context()
	secret := []handle.Value{handletest.With(handletest.Text(300, handle.TypeSecretKey, "s"), "1100")}
	for i := range 600 {
		handletest.Check(t, service.Store.Put(ctx, fmt.Sprint("20.1/", i), secret, 0))
	}
	admin := service.Client().Admin(service.Admin)
	defer admin.Close()
	copied, at := map[string]*handle.Record{}, resolver.Position{}
	handletest.Check(t, admin.Dump(ctx, service.Site(), collectBatches(copied, &at)))
	if last := copied["20.1/599"]; last == nil || !reflect.DeepEqual(last.Values, secret) || copied["20.1"] == nil || !copied["20.1"].Home {
		t.Fatalf("the dump has %d records, and ends with %+v", len(copied), last)
	}

	handletest.Check(t, admin.Delete(ctx, "20.1/7"))
	handletest.Check(t, service.Store.SetHomed(ctx, "20.2", true))
	want, err := service.Store.Changes(ctx, at.ID, 10)
	handletest.Check(t, err)
	changed := map[string]*handle.Record{}
	handletest.Check(t, admin.Changes(ctx, service.Site(), at, 0, collectBatches(changed, &at)))
	if len(changed) != 2 || !reflect.DeepEqual(want, []*handle.Record{changed["20.1/7"], changed["20.2"]}) {
		t.Fatalf("the changes are %+v", changed)
	}

	for _, elsewhere := range []resolver.Position{{ID: at.ID + 1}, {Log: "another", ID: at.ID}} {
		clear(changed)
		wait := time.Duration(len(elsewhere.Log)) * time.Millisecond
		handletest.Check(t, admin.Changes(ctx, service.Site(), elsewhere, wait, collectBatches(changed, new(resolver.Position))))
		if len(changed) < 600 {
			t.Errorf("from %+v, in another log, only %d records came", elsewhere, len(changed))
		}
	}
}

func TestOnlyMirrorsReplicateAndOnlyWhileListed(t *testing.T) {
	wake := make(chan struct{}, 1)
	service, ctx := handletest.Start(t, "20.1", func(o *server.Options) {
		o.Replication.Readers = []handle.Ref{{Handle: "20.1/mirror"}}
		o.Replication.Await = func(ctx context.Context, _ int64) error {
			select {
			case <-wake:
			case <-ctx.Done():
			}
			return ctx.Err()
		}
	}), t.Context()
	ignore := func(resolver.Batch) error { return nil }
	stranger := service.Client().Admin(service.User("20.1/stranger"))
	handletest.WantCode(t, stranger.Dump(ctx, service.Site(), ignore), wire.CodeNotAuthorized)
	handletest.WantCode(t, stranger.Changes(ctx, service.Site(), resolver.Position{}, 0, ignore), wire.CodeNotAuthorized)

	batches := 0
	mirror := service.Client().Admin(service.User("20.1/mirror"))
	handletest.Check(t, mirror.Changes(ctx, service.Site(), resolver.Position{}, handletest.Patience, func(batch resolver.Batch) error {
		defer func() { wake <- struct{}{} }()
		switch batches++; batches {
		case 1:
			return service.Store.Put(ctx, "20.1/news", []handle.Value{handletest.Text(1, "URL", "x")}, 0)
		case 2:
			own, err := service.Store.Get(ctx, "20.1/mirror")
			if err != nil || len(batch.Records) != 1 || batch.Records[0].Name != "20.1/news" {
				return fmt.Errorf("the second batch is %+v: %w", batch, err)
			}
			return service.Store.Delete(ctx, own.Name, own.Seq)
		}
		return errors.New("a mirror whose key has gone was sent more")
	}))
	if batches != 2 {
		t.Errorf("%d batches came", batches)
	}
}
