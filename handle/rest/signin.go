package rest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/dorepo/dorepo/handle"
)

// unwatchedLife bounds a sign-in whose secret is on another Handle service, where its removal cannot be seen.
const unwatchedLife = 15 * time.Minute

// Sign-ins lie in 256 drawers, chosen by identity.
var signInToken = regexp.MustCompile(`^[0-9a-f]{2}-`)

func (t *Tickets) newToken(of ticket) string { return digest(t.owner(of))[:2] + "-" + rand.Text() }

func (t *ticket) expireIn(life time.Duration) {
	if t.Keys == "" {
		life = min(life, unwatchedLife)
	}
	t.Expires = time.Now().Add(life)
}

// Issue returns the token of a link, or else of a session, for which who must
// have proved a secret. Where only one key can have proved the identity, it gets
// that key's index, and so its rights over handles.
func (t *Tickets) Issue(ctx context.Context, who handle.Ref, link bool, life time.Duration) (token string, err error) {
	fresh := ticket{Who: who, Link: link}
	switch keys, local, err := t.keysOf(ctx, who); {
	case err != nil:
		return "", err
	case local && len(keys) == 0:
		return "", fmt.Errorf("%s has no key", who)
	case local || link && len(keys) > 0:
		if secrets := handle.Select(keys, nil, []string{handle.TypeSecretKey}); !link && len(secrets) == 1 {
			keys = secrets
		}
		if fresh.Keys = digestKeys(keys...); len(keys) == 1 {
			fresh.Who.Index = keys[0].Index
		}
	}
	fresh.expireIn(life)
	token = t.newToken(fresh)
	return token, t.edit(ctx, token, func(held *ticket) { *held = fresh })
}

// Find returns whom a link or a session is for, or the zero Ref if it is unknown or has ended.
func (t *Tickets) Find(ctx context.Context, token string, link bool) (handle.Ref, error) {
	if !signInToken.MatchString(token) {
		return handle.Ref{}, nil
	}
	held, err := t.get(ctx, token)
	if held == nil || held.Link != link {
		return handle.Ref{}, err
	}
	if err = t.check(ctx, held); err == nil {
		return held.Who, nil
	} else if errors.Is(err, ErrLogin) {
		err = t.End(ctx, token)
	}
	return handle.Ref{}, err
}

// Redeem turns a link that was found into a session. It returns no token if the link has been used meanwhile.
func (t *Tickets) Redeem(ctx context.Context, link string, life time.Duration) (token string, err error) {
	err = t.edit(ctx, link, func(held *ticket) {
		if held.Link {
			token = t.newToken(*held)
			held.Hash, held.Link = digest(token), false
			held.expireIn(life)
		}
	})
	return token, err
}

// End ends a session.
func (t *Tickets) End(ctx context.Context, token string) error {
	return t.edit(ctx, token, func(held *ticket) { *held = ticket{} })
}
