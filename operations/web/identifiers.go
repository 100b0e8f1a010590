package web

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// maxResolveWait is how long a page waits for the service of another prefix.
const maxResolveWait = 2 * time.Second

// lacksHandle reports whether an ID is known not to resolve, here or at the service of its prefix.
func (s *Site) lacksHandle(v *visit, id string) bool {
	if handle.CheckName(id) != nil {
		return true
	}
	ctx, cancel := context.WithTimeout(v.ctx, maxResolveWait)
	defer cancel()
	_, err := s.options.Resolver.Resolve(ctx, id, handle.TypeAlias)
	return errors.Is(err, handle.ErrNotFound) || err != nil && wire.CodeOf(err) == wire.CodeNotResponsible
}

// typedID makes an ID that was typed into the console one that will resolve.
func (s *Site) typedID(v *visit, typed string) (string, error) {
	if typed = strings.TrimSpace(typed); typed == "" {
		return "", nil
	}
	if id, err := handle.ParseName(typed); err == nil {
		if homed, err := s.repo.Handles().Homed(v.ctx, handle.Prefix(id)); err != nil || homed || handle.Prefix(id) == s.prefix || !s.lacksHandle(v, id) {
			return id, err
		}
	}
	return s.prefix + "/" + strings.TrimPrefix(typed, "/"), nil
}
