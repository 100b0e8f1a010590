package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// invite returns the file of a new invitation.
func (s *testServer) invite(flags ...string) string {
	s.t.Helper()
	return writeFile(s.t, "invitation.json", []byte(s.run(append([]string{"mirror", "invite"}, flags...)...)))
}

// startMirror starts a new mirror of source, by an invitation with the given flags.
func startMirror(t testing.TB, source *testServer, inviteFlags ...string) *testServer {
	t.Helper()
	mirror := newServer(t, "--join", source.invite(inviteFlags...))
	mirror.start()
	return mirror
}

// sameData compares all that two running servers hold: objects, attributes,
// times, bytes, handles and their tombstones. It names the first difference.
func sameData(t testing.TB, a, b *testServer) error {
	first, firstErr := a.wholeData(t.Context())
	second, secondErr := b.wholeData(t.Context())
	if err := errors.Join(firstErr, secondErr); err != nil {
		return err
	}
	for _, key := range slices.Concat(slices.Sorted(maps.Keys(first)), slices.Sorted(maps.Keys(second))) {
		if first[key] != second[key] {
			return fmt.Errorf("with %d and %d entries, the servers differ in %s:\n%.500q\n%.500q", len(first), len(second), key, first[key], second[key])
		}
	}
	return nil
}

func awaitSameData(t testing.TB, a *testServer, others ...*testServer) {
	t.Helper()
	for _, b := range others {
		eventually(t, func() error { return sameData(t, a, b) })
	}
}

func (s *testServer) wholeData(ctx context.Context) (map[string]string, error) {
	c, err := (&command.ConnectionFlags{Data: s.data, Encryption: "tls"}).Connect()
	if err != nil {
		return nil, err
	}
	defer c.Client.Close()
	var mu sync.Mutex
	all := map[string]string{}
	note := func(key, value string) {
		mu.Lock()
		defer mu.Unlock()
		all[key] = value
	}
	var reading errgroup.Group
	reading.SetLimit(8)
	for id, err := range c.Client.Objects(ctx) {
		reading.Go(func() error {
			if err != nil {
				return err
			}
			return noteObject(ctx, c.Client, id, note)
		})
	}
	admin := c.Resolver.Admin(c.Credentials)
	defer admin.Close()
	err = admin.Changes(ctx, c.Site, resolver.Position{}, 0, func(batch resolver.Batch) error {
		for _, r := range batch.Records {
			note("the handle "+r.Name, fmt.Sprint(r.Stamp, r.Deleted, string(handle.MarshalValues(r.Values))))
		}
		return nil
	})
	return all, errors.Join(reading.Wait(), err)
}

func noteObject(ctx context.Context, c *client.Client, id string, note func(key, value string)) error {
	description, err := c.Describe(ctx, id)
	if err != nil {
		return err
	}
	note("the object "+id, fmt.Sprint(description.Attributes))
	for _, element := range description.Elements {
		body, err := c.Get(ctx, id, element.Name)
		if err != nil {
			return err
		}
		// The client checks the bytes against their SHA-256.
		_, err = io.Copy(io.Discard, body)
		if err := errors.Join(err, body.Close()); err != nil {
			return err
		}
		note("the element "+element.Name+" of "+id, fmt.Sprint(body.SHA256, element.Attributes))
	}
	return nil
}
