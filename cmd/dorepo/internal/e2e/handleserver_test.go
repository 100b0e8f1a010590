package e2e

import (
	"path/filepath"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/handle/wire"
)

func TestHandleWritesSurviveAKill(t *testing.T) {
	t.Parallel()
	onBothSetups(t, func(t *testing.T, newStorage func() []string) {
		s := startServer(t, append(newStorage(), "--max-handle-values", "2", "--max-handles-per-prefix", "3")...)
		c := s.connect()
		r, admin := c.Resolver, c.Resolver.Admin(c.Credentials)
		values := []handle.Value{handle.NewValue(1, handle.TypeURL, []byte("a")), handle.NewValue(2, handle.TypeSecretKey, []byte("b"))}
		name, err := admin.Create(t.Context(), testPrefix+"/Doc", values, 0)
		must(t, err)
		if err := admin.Add(t.Context(), name, []handle.Value{handle.NewValue(3, handle.TypeURL, nil)}, 0); wire.CodeOf(err) != wire.CodeInvalidValue {
			t.Errorf("a third value: %v", err)
		}
		if _, err := admin.Create(t.Context(), testPrefix+"/fourth", nil, 0); wire.CodeOf(err) != wire.CodeAccessDenied {
			t.Errorf("a fourth handle: %v", err)
		}
		s.kill()
		s.start()
		public, _ := r.Resolve(t.Context(), testPrefix+"/doc")
		if all, err := admin.Resolve(t.Context(), wire.Query{Name: name}); len(public) != 1 || len(all) != 2 {
			t.Errorf("public %v, all %v, %v", public, all, err)
		}
	})
}

func TestServerAsCachingResolver(t *testing.T) {
	t.Parallel()
	home := startServer(t)
	caching := startServer(t, "--prefix", "other", "--root", filepath.Join(home.data, "siteinfo.json"), "--handle-recursion")
	r := resolver.New(resolver.Options{Site: caching.connect().Site})
	if keys, err := r.PublicKeys(t.Context(), home.info.Admin().Handle); len(keys) != 1 {
		t.Errorf("got %v, %v", keys, err)
	}
}

func TestBadHandleSettingsAreNamed(t *testing.T) {
	t.Parallel()
	notRoot := writeFile(t, "root", []byte("{}"))
	s := newServer(t)
	for flag, value := range map[string]string{"--handle-admin": "x:y", "--root": notRoot, "--resolver-prefix": "1", "--max-udp-rate": "-1"} {
		runProgram(t, nil, s.serveArgs(flag, value)...).fails(t, flag)
	}
}
