package bench

import (
	"archive/zip"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
)

const (
	// maxSample is far more objects than a server's caches hold.
	maxSample = 1 << 20
	// searchTerms is how many different searches are made.
	searchTerms = 1000
	loadNotes   = 100_000 // objects between two notes
)

// load makes each object in one operation where the server takes attributes with a zip, and otherwise in three.
func (b *Bench) load(ctx context.Context, concurrency int) ([]Result, error) {
	b.sample = nil
	var archive bytes.Buffer
	zipper := zip.NewWriter(&archive)
	entry, err := zipper.CreateHeader(&zip.FileHeader{Name: smallElement, Method: zip.Store})
	if err == nil {
		_, err = entry.Write(b.small)
	}
	if err := errors.Join(err, zipper.Close()); err != nil {
		return nil, err
	}
	series := b.token + strconv.Itoa(len(b.created))
	titleOf := func(n int) string { return fmt.Sprintf("%s w%sx%d", title, series, n) }

	first, atOnce, err := b.loadFirst(context.WithoutCancel(ctx), archive.Bytes(), titleOf(0))
	if err != nil {
		return nil, err
	}
	result := times(ctx, b.options.Objects-1, concurrency, func(ctx context.Context, worker, n int) (err error) {
		if n++; n%loadNotes == 0 {
			b.note("loaded %d objects", n)
		}
		if atOnce {
			_, err = b.createWhole(ctx, b.client(worker), archive.Bytes(), titleOf(n))
		} else {
			_, err = b.depositOne(ctx, b.client(worker), map[string]string{titleKey: titleOf(n)})
		}
		return err
	})
	result.Operations++
	return one(result, readSmall(ctx, b.client(0), first, b.options.SmallBytes))
}

func (b *Bench) loadFirst(ctx context.Context, archive []byte, title string) (id string, atOnce bool, err error) {
	c := b.client(0)
	if id, err = b.createWhole(ctx, c, archive, title); err != nil {
		id, err = b.depositOne(ctx, c, map[string]string{titleKey: title})
		return id, false, err
	}
	attributes, err := c.Attributes(ctx, id, "")
	if err != nil || attributes[titleKey] == title {
		return id, true, err
	}
	err = c.Put(ctx, id, smallElement, bytes.NewReader(b.small))
	return id, false, errors.Join(err, c.SetAttributes(ctx, id, "", map[string]string{titleKey: title}))
}

func (b *Bench) createWhole(ctx context.Context, c *client.Client, archive []byte, title string) (id string, err error) {
	params := dop.NewPairs("initencoding", "basiczip", "att."+titleKey, title)
	stream, err := c.Invoke(ctx, dop.Request{Operation: dop.OpCreateObject, Params: params})
	if err != nil {
		return "", err
	}
	defer stream.Close()
	if _, err = stream.Write(archive); err == nil {
		err = stream.CloseWrite()
	}
	for err == nil {
		var m dop.Message
		m, err = stream.ReadMessage()
		id, err = cmp.Or(id, m.Get("objectid")), cmp.Or(err, m.Err())
	}
	if id == "" {
		return "", fmt.Errorf("the server named no new object: %w", err)
	}
	b.remember(id)
	return id, nil
}

// takeSample lists the repository once, and keeps an even sample of the IDs, shuffled.
func (b *Bench) takeSample(ctx context.Context) error {
	if b.sample != nil {
		return nil
	}
	var sample []string
	seen := 0
	for id, err := range b.client(0).Objects(ctx) {
		if err != nil {
			return err
		}
		// The ID would otherwise keep its whole message in memory.
		if seen++; seen <= maxSample {
			sample = append(sample, strings.Clone(id))
		} else if i := rand.IntN(seen); i < maxSample {
			sample[i] = strings.Clone(id)
		}
	}
	if seen == 0 {
		return errNotLoaded
	}
	rand.Shuffle(len(sample), func(i, j int) { sample[i], sample[j] = sample[j], sample[i] })
	b.sample = sample
	return nil
}

var errNotLoaded = errors.New(`the repository has no objects to pick: run the workload "load" first`)

// readRandom passes over objects that lack the element, such as the repository's own.
func (b *Bench) readRandom(ctx context.Context, concurrency int) ([]Result, error) {
	const attempts = 1000
	if err := b.takeSample(ctx); err != nil {
		return nil, err
	}
	return one(b.measure(ctx, concurrency, func(ctx context.Context, worker, _ int) error {
		for range attempts {
			id := b.sample[rand.IntN(len(b.sample))]
			element, err := b.client(worker).Get(ctx, id, smallElement)
			if errors.Is(err, dop.ErrNoSuchElement) {
				continue
			} else if err != nil {
				return err
			}
			defer element.Close()
			if element.SHA256 != "" {
				_, err = element.WriteTo(io.Discard) // this checks it
				return err
			}
			return checkContent(element, b.options.SmallBytes)
		}
		return errNotLoaded
	}))
}

func (b *Bench) search(ctx context.Context, concurrency int) ([]Result, error) {
	if err := b.takeSample(ctx); err != nil {
		return nil, err
	}
	var ids, queries []string
	for _, id := range b.sample[:min(len(b.sample), 100*searchTerms)] {
		attributes, err := b.client(0).Attributes(ctx, id, "")
		if err != nil {
			return nil, err
		}
		if word, loaded := strings.CutPrefix(attributes[titleKey], title+" w"); loaded {
			if ids, queries = append(ids, id), append(queries, "objatt_"+titleKey+":w"+word); len(ids) == searchTerms {
				break
			}
		}
	}
	if len(ids) == 0 {
		return nil, errNotLoaded
	}
	if err := findOnly(ctx, b.client(0), client.Query{Text: queries[0], UpToDate: true}, ids[0]); err != nil {
		return nil, err
	}
	return one(b.measure(ctx, concurrency, func(ctx context.Context, worker, n int) error {
		return findOnly(ctx, b.client(worker), client.Query{Text: queries[n%len(ids)], PageSize: 10}, ids[n%len(ids)])
	}))
}

func findOnly(ctx context.Context, c *client.Client, query client.Query, id string) error {
	results, err := c.Search(ctx, query)
	if err != nil {
		return err
	}
	var found []string
	for hit, err := range results.All() {
		if err != nil {
			return err
		}
		found = append(found, hit.Object)
	}
	if len(found) != 1 || found[0] != id {
		return fmt.Errorf("%s found %q, not %s", query.Text, found, id)
	}
	return nil
}

// poll asks from just before the log's last record, so that there is something to check.
func (b *Bench) poll(ctx context.Context, concurrency int) ([]Result, error) {
	last, err := lastTransaction(ctx, b.client(0))
	if err != nil {
		return nil, err
	}
	return one(b.measure(ctx, concurrency, func(ctx context.Context, worker, _ int) error {
		found := last == 0
		for t, err := range b.client(worker).Transactions(ctx, max(last-1, 0)) {
			if err != nil {
				return err
			}
			found = found || t.ID == last
		}
		if !found {
			return fmt.Errorf("transaction %d is missing", last)
		}
		return nil
	}))
}

// lastTransaction reads through the log only if the server does not announce its end.
func lastTransaction(ctx context.Context, c *client.Client) (int64, error) {
	params := dop.NewPairs("txn_id", strconv.FormatInt(2*time.Now().UnixMilli(), 10))
	stream, err := c.Invoke(ctx, dop.Request{Operation: dop.OpGetTransactions, Params: params})
	if err != nil {
		return 0, err
	}
	stream.Close()
	last, err := stream.Status.Int("head", 0)
	if last > 0 || err != nil {
		return last, err
	}
	for t, err := range c.Transactions(ctx, 0) {
		if err != nil {
			return 0, err
		}
		last = t.ID
	}
	return last, nil
}

// list counts each object as an operation, so its latency is the wait for the next.
func (b *Bench) list(ctx context.Context, _ int) ([]Result, error) {
	var t tally
	start, before := time.Now(), time.Duration(0)
	for _, err := range b.client(0).Objects(ctx) {
		if err != nil {
			return nil, err
		}
		now := time.Since(start)
		t.add(now-before, nil)
		before = now
	}
	return one(t.result(time.Since(start)), nil)
}
