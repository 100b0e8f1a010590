package server_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dorepo/dorepo/handle"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
	"github.com/dorepo/dorepo/handle/internal/memstore"
	"github.com/dorepo/dorepo/handle/server"
	"github.com/dorepo/dorepo/handle/wire"
)

var (
	ann      = handle.Ref{Handle: "1/ann", Index: 300}
	stranger = handle.Ref{}
)

func one(v handle.Value) []handle.Value { return []handle.Value{v} }

func errOf[T any](_ T, err error) error { return err }

func create(ctx context.Context, s *ht.Service, who handle.Ref, name string, flags wire.Flags, values ...handle.Value) error {
	_, _, err := s.Create(ctx, who, name, values, flags)
	return err
}

func stored(t *testing.T, s *ht.Service, name string) string {
	t.Helper()
	record, err := s.Store.Get(t.Context(), name)
	ht.Check(t, err)
	return show(record.Values)
}

// show writes values as INDEX=DATA, leaving out HS_ADMIN.
func show(values []handle.Value) string {
	var parts []string
	for _, v := range values {
		if !v.Is(handle.TypeAdmin) {
			parts = append(parts, fmt.Sprintf("%d=%s", v.Index, v.Data))
		}
	}
	return strings.Join(parts, " ")
}

func TestEachRightAllowsOneThing(t *testing.T) {
	s, ctx := ht.Start(t, "1"), t.Context()
	other := ht.Grant(101, handle.Ref{Handle: "1/bob", Index: 300}, 0)
	type action func(who handle.Ref) error
	actions := map[handle.Rights]action{
		handle.AddHandle:    func(who handle.Ref) error { return create(ctx, s, who, "1/new-", wire.Mint) },
		handle.DeleteHandle: func(who handle.Ref) error { return s.Delete(ctx, who, "1/h") },
		handle.AddPrefix:    func(who handle.Ref) error { return create(ctx, s, who, "0.NA/1.", wire.Mint) },
		handle.DeletePrefix: func(who handle.Ref) error { return s.Delete(ctx, who, "0.NA/1.2") },
		handle.ModifyValue:  func(who handle.Ref) error { return s.Modify(ctx, who, "1/h", one(ht.Text(1, "URL", "b"))) },
		handle.RemoveValue:  func(who handle.Ref) error { return s.Remove(ctx, who, "1/h", []uint32{1}) },
		handle.AddValue:     func(who handle.Ref) error { return errOf(s.Add(ctx, who, "1/h", one(ht.Text(3, "URL", "c")), 0)) },
		handle.ModifyAdmin:  func(who handle.Ref) error { return s.Modify(ctx, who, "1/h", one(other)) },
		handle.RemoveAdmin:  func(who handle.Ref) error { return s.Remove(ctx, who, "1/h", []uint32{101}) },
		handle.AddAdmin:     func(who handle.Ref) error { return errOf(s.Add(ctx, who, "1/h", one(ht.Grant(102, ann, 0)), 0)) },
		handle.ReadValue:    func(who handle.Ref) error { return errOf(s.Resolve(ctx, who, wire.Query{Name: "1/h"}, 0)) },
		handle.ListHandles:  func(who handle.Ref) error { return errOf(s.List(ctx, who, "0.NA/1", "", 10)) },
		handle.ListPrefixes: func(who handle.Ref) error { return errOf(s.Derived(ctx, who, "1")) },
	}
	reset := func(held handle.Rights) {
		s.Store.Set("0.NA/1", ht.Grant(100, ann, held))
		s.Store.Set("0.NA/1.2")
		s.Store.Set("1/h", ht.Grant(100, ann, held), other, ht.Text(1, "URL", "a"), ht.With(ht.Text(2, "NOTE", "n"), "1100"))
	}
	for needed, act := range actions {
		t.Run(fmt.Sprintf("%#04x", needed), func(t *testing.T) {
			for held := range actions {
				reset(held)
				want := wire.CodeNotAuthorized
				if held == needed || held == handle.ListHandles && needed == handle.ListPrefixes {
					want = wire.CodeSuccess
				}
				ht.WantCode(t, act(stranger), wire.CodeAuthNeeded)
				ht.WantCode(t, act(ann), want)
			}
			reset(0)
			ht.Check(t, act(s.Admin.ID))
		})
	}
}

func TestRightsDoNotSpread(t *testing.T) {
	s, ctx := ht.Start(t, "1"), t.Context()
	s.Store.Set("0.NA/1", ht.Grant(100, ann, handle.AllRights))
	s.Store.Set("1/theirs", ht.Text(1, "URL", "a"))
	s.Store.Set("1/h", ht.Text(1, "URL", "a"), ht.Grant(100, ann, handle.ModifyValue), ht.Grant(101, ann, handle.AddValue))
	for what, err := range map[string]error{
		"a prefix's administrator deletes":    s.Delete(ctx, ann, "1/theirs"),
		"a prefix's administrator overwrites": create(ctx, s, ann, "1/theirs", wire.Overwrite, ht.Text(1, "URL", "a")),
		"a value becomes an HS_ADMIN":         s.Modify(ctx, ann, "1/h", one(ht.Grant(1, ann, handle.AllRights))),
		"an HS_ADMIN becomes a value":         s.Modify(ctx, ann, "1/h", one(ht.Text(101, "URL", "a"))),
		"two HS_ADMIN add up":                 errOf(s.Add(ctx, ann, "1/h", []handle.Value{ht.Text(1, "URL", "b"), ht.Text(2, "URL", "c")}, wire.Overwrite)),
		"another index of the identity":       s.Modify(ctx, handle.Ref{Handle: ann.Handle, Index: 301}, "1/h", one(ht.Text(1, "URL", "b"))),
		"index 0 of the identity":             s.Modify(ctx, handle.Ref{Handle: ann.Handle}, "1/h", one(ht.Text(1, "URL", "b"))),
		"homing":                              s.SetHomed(ctx, ann, "2", true),
		"listing homed prefixes":              errOf(s.Prefixes(ctx, ann)),
	} {
		t.Run(what, func(t *testing.T) { ht.WantCode(t, err, wire.CodeNotAuthorized) })
	}
}

func TestValuePermissions(t *testing.T) {
	s, ctx := ht.Start(t, "1"), t.Context()
	admin := s.Admin.ID
	open, fixed := ht.With(ht.Text(4, "NOTE", "open"), "1111"), ht.With(ht.Text(5, "NOTE", "fixed"), "1010")
	s.Store.Set("1/h", ht.Text(1, "URL", "public"), ht.With(ht.Text(2, "NOTE", "private"), "1100"), ht.With(ht.Text(3, "NOTE", "sealed"), "0100"), open, fixed)

	for flags, want := range map[wire.Flags]string{wire.PublicOnly: "1=public 4=open 5=fixed", 0: "1=public 2=private 4=open 5=fixed"} {
		if values, err := s.Resolve(ctx, admin, wire.Query{Name: "1/h"}, flags); show(values) != want {
			t.Errorf("got %q, %v; want %q", show(values), err, want)
		}
	}
	ht.WantCode(t, errOf(s.Resolve(ctx, admin, wire.Query{Name: "1/h", Indexes: []uint32{3}}, 0)), wire.CodeAccessDenied)

	ht.WantCode(t, s.Modify(ctx, admin, "1/h", one(ht.Text(5, "NOTE", "x"))), wire.CodeAccessDenied)
	ht.WantCode(t, s.Remove(ctx, admin, "1/h", []uint32{5}), wire.CodeAccessDenied)
	ht.WantCode(t, create(ctx, s, admin, "1/h", wire.Overwrite), wire.CodeAccessDenied)
	ht.WantCode(t, s.Delete(ctx, admin, "1/h"), wire.CodeAccessDenied)

	ht.WantCode(t, s.Modify(ctx, stranger, "1/h", one(ht.With(ht.Text(4, handle.TypeSecretKey, "x"), "1111"))), wire.CodeAuthNeeded)
	ht.WantCode(t, s.Modify(ctx, stranger, "1/h", one(ht.With(open, "0010"))), wire.CodeAuthNeeded)
	ht.WantCode(t, errOf(s.Add(ctx, stranger, "1/h", one(open), 0)), wire.CodeAuthNeeded)
	open.Data = []byte("changed")
	ht.Check(t, s.Modify(ctx, stranger, "1/h", one(open)))
	if got := stored(t, s, "1/h"); got != "1=public 2=private 3=sealed 4=changed 5=fixed" {
		t.Errorf("the handle has %q", got)
	}
	ht.Check(t, create(ctx, s, admin, "1/h", wire.Overwrite, fixed))
}

func TestGroupsNestAndMayLoop(t *testing.T) {
	s := ht.Start(t, "1")
	outer, inner := handle.Ref{Handle: "1/outer", Index: 200}, handle.Ref{Handle: "1/inner", Index: 200}
	s.Store.Set("1/outer", ht.Group(200, outer, handle.Ref{Handle: "1/gone", Index: 200}, inner))
	s.Store.Set("1/inner", ht.Group(200, outer, ann, handle.Ref{Handle: "1/any"}, handle.Ref{Handle: "2/Remote", Index: 300}))
	s.Store.Set("1/h", ht.Grant(100, outer, handle.AllRights), ht.Text(1, "URL", "a"))
	for id, want := range map[string]wire.Code{
		"300:1/ann": wire.CodeSuccess, "300:1/ANN": wire.CodeSuccess, "7:1/any": wire.CodeSuccess, "300:2/Remote": wire.CodeSuccess,
		"300:1/bob": wire.CodeNotAuthorized, "300:2/remote": wire.CodeNotAuthorized,
	} {
		who, _ := handle.ParseRef(id)
		t.Run(id, func(t *testing.T) {
			ht.WantCode(t, s.Modify(t.Context(), who, "1/h", one(ht.Text(1, "URL", "b"))), want)
		})
	}
}

func TestRefusedRequestsChangeNothing(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.Limits = server.Limits{Values: 3, HandleBytes: 200} })
	ctx, admin, good := t.Context(), s.Admin.ID, ht.Text(2, "URL", "b")
	s.Store.Set("1/h", ht.Text(1, "URL", "a"))
	s.Store.Quota = 2
	add := func(values ...handle.Value) error { return errOf(s.Add(ctx, admin, "1/h", append(values, good), 0)) }
	for _, c := range []struct {
		err  error
		code wire.Code
		says string
	}{
		{add(ht.Text(1, "URL", "x")), wire.CodeValueExists, "index 1"},
		{add(ht.Text(0, "URL", "x")), wire.CodeInvalidValue, "from 1"},
		{add(good), wire.CodeValueExists, "twice"},
		{add(ht.Text(3, handle.TypeAdmin, "x")), wire.CodeInvalidValue, "HS_ADMIN"},
		{add(handle.Value{Index: 3, Permissions: 0x1e}), wire.CodeInvalidValue, "execute"},
		{add(ht.Text(3, "A", ""), ht.Text(4, "A", "")), wire.CodeInvalidValue, "the limit is 3"},
		{add(ht.Text(3, "A", strings.Repeat("x", 200))), wire.CodeInvalidValue, "the limit is 200"},
		{s.Modify(ctx, admin, "1/h", []handle.Value{ht.Text(1, "URL", "x"), good}), wire.CodeValueNotFound, "index 2"},
		{s.Remove(ctx, admin, "1/h", []uint32{1, 2}), wire.CodeValueNotFound, "index 2"},
		{errOf(s.Add(ctx, admin, "1/h", nil, 0)), wire.CodeInvalidValue, "no value"},
		{s.Remove(ctx, stranger, "1/h", nil), wire.CodeAuthNeeded, ""},
		{s.Modify(ctx, stranger, "1/h", nil), wire.CodeAuthNeeded, ""},
		{s.Delete(ctx, admin, "1/gone"), wire.CodeNotFound, ""},
		{create(ctx, s, stranger, "1/H", 0), wire.CodeExists, ""},
		{create(ctx, s, admin, "1/third", 0), wire.CodeAccessDenied, "quota"},
		{create(ctx, s, admin, "1.2/x", 0), wire.CodeNotResponsible, "not homed"},
		{create(ctx, s, admin, "1/"+strings.Repeat("x", 2048), 0), wire.CodeInvalidHandle, "2048"},
	} {
		if wire.CodeOf(c.err) != c.code || !strings.Contains(c.err.Error(), c.says) {
			t.Errorf("got %v, want %v saying %q", c.err, c.code, c.says)
		}
	}
	if got := stored(t, s, "1/h"); got != "1=a" {
		t.Errorf("the handle has %q", got)
	}
}

// The right values are those of Handle.Net 8.1, but that there an overwritten value goes last.
func TestValuesKeepTheirOrder(t *testing.T) {
	s := ht.Start(t, "1")
	ctx, admin := t.Context(), s.Admin.ID
	urls := func(data string, indexes ...uint32) (values []handle.Value) {
		for _, index := range indexes {
			values = append(values, ht.Text(index, "URL", data))
		}
		return values
	}
	create := func(name string, values []handle.Value) error {
		_, _, err := s.Create(ctx, admin, name, values, wire.Overwrite)
		return err
	}
	want := func(err error, values string) {
		t.Helper()
		if got := stored(t, s, "1/h"); err != nil || got != values {
			t.Fatalf("got %q and %v, want %q", got, err, values)
		}
	}
	want(create("1/h", urls("a", 5, 2, 9)), "5=a 2=a 9=a")
	want(errOf(s.Add(ctx, admin, "1/h", urls("b", 3, 1), 0)), "5=a 2=a 9=a 3=b 1=b")
	want(s.Modify(ctx, admin, "1/h", urls("c", 2)), "5=a 2=c 9=a 3=b 1=b")
	want(errOf(s.Add(ctx, admin, "1/h", urls("d", 7, 5), wire.Overwrite)), "5=d 2=c 9=a 3=b 1=b 7=d")
	want(s.Remove(ctx, admin, "1/h", []uint32{2, 3, 1}), "5=d 9=a 7=d")
	want(s.Remove(ctx, admin, "1/h", nil), "5=d 9=a 7=d")
	want(s.Modify(ctx, admin, "1/h", nil), "5=d 9=a 7=d")
	want(create("1/h", urls("d", 9, 4, 5)), "9=d 4=d 5=d")
	ht.WantCode(t, create("1/twice", urls("a", 1, 1)), wire.CodeValueExists)
}

func TestConcurrentWritesAllLand(t *testing.T) {
	s := ht.Start(t, "1")
	s.Store.Set("1/h")
	var writers sync.WaitGroup
	for index := range uint32(50) {
		writers.Go(func() {
			ht.WantCode(t, errOf(s.Add(t.Context(), s.Admin.ID, "1/h", one(ht.Text(index+1, "A", "")), 0)), wire.CodeSuccess)
		})
	}
	writers.Wait()
	if got := strings.Count(stored(t, s, "1/h"), "="); got != 50 {
		t.Errorf("%d values of 50 were kept", got)
	}
}

func TestDerivedPrefixes(t *testing.T) {
	s, ctx := ht.Start(t, "1"), t.Context()
	for _, prefix := range []string{"1", "1.a", "1.a.deep", "1.B"} {
		ht.Check(t, create(ctx, s, s.Admin.ID, handle.PrefixHandle(prefix), 0, ht.Grant(100, ann, handle.AddHandle)))
	}
	admin := s.Client().Admin(s.Admin)
	var got []string
	ht.Check(t, admin.ListDerived(ctx, "1", func(name string) error { got = append(got, name); return nil }))
	if !slices.Equal(got, []string{"0.NA/1.a", "0.NA/1.B"}) {
		t.Errorf("derived: %v", got)
	}
	ht.Check(t, admin.Home(ctx, s.Site(), "0.NA/1.a"))
	ht.Check(t, create(ctx, s, ann, "1.a/x", 0, ht.Text(1, "URL", "a")))
	if homed, err := admin.Prefixes(ctx, s.Site()); !slices.Equal(homed, []string{"1", "1.a"}) {
		t.Errorf("homed: %v, %v", homed, err)
	}
	ht.Check(t, admin.Unhome(ctx, s.Site(), "1.a"))
	ht.WantCode(t, errOf(s.Client().Resolve(ctx, "1.a/x")), wire.CodeNotResponsible)
}

func TestCaseSensitiveService(t *testing.T) {
	s := ht.Start(t, "p", func(o *server.Options) { o.Store = memstore.New(handle.CaseSensitive, "p") })
	ht.Check(t, create(t.Context(), s, s.Admin.ID, "p/a", 0, ht.Text(1, "URL", "lower"), ht.Grant(100, handle.Ref{Handle: "p/ann"}, handle.AllRights)))
	ht.Check(t, create(t.Context(), s, s.Admin.ID, "p/A", 0, ht.Text(1, "URL", "upper")))
	if values, err := s.Client().Resolve(t.Context(), "P/A"); show(values) != "1=upper" {
		t.Errorf("got %q, %v", show(values), err)
	}
	ht.WantCode(t, s.Delete(t.Context(), handle.Ref{Handle: "p/ANN", Index: 300}, "p/a"), wire.CodeNotAuthorized)
}

func TestMirrorSaysWhereToWrite(t *testing.T) {
	s := ht.Start(t, "1", func(o *server.Options) { o.ReadOnly = "primary.example" })
	err := errOf(s.Client().Admin(s.Admin).Create(t.Context(), "1/x", nil, 0))
	if wire.CodeOf(err) != wire.CodeNotResponsible || !strings.Contains(err.Error(), "primary.example") {
		t.Errorf("got %v", err)
	}
}
