package resolver

import (
	"context"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// maxKeys bounds the work that one claim of index 0 can cause.
const maxKeys = 16

// PublicKeys returns the usable HS_PUBKEY values of name, by index. Aliases are
// not followed. Local keys are never cached, and remote ones for Options.KeyAge.
func (r *Resolver) PublicKeys(ctx context.Context, name string) (map[uint32]*handle.PublicKey, error) {
	values, err := r.storedKeys(ctx, name, handle.TypePublicKey)
	if leadsOn(err) {
		_, values, err = r.Lookup(ctx, Request{Name: name, Recent: true, SkipLocal: true})
	}
	if err != nil {
		return nil, err
	}
	keys := map[uint32]*handle.PublicKey{}
	for _, v := range handle.Select(values, nil, []string{handle.TypePublicKey}) {
		if key, err := handle.UnmarshalPublicKey(v.Data); err == nil {
			keys[v.Index] = key
		}
	}
	return keys, nil
}

// VerifySecret checks that proof, in the form of handle.ProveSecret, was made
// over nonce‖digest with the HS_SECKEY of id; index 0 means any of the handle's.
// A remote key's own server is asked. A wrong proof, or no such key, matches
// handle.ErrSignature; any other error means that it could not be checked.
func (r *Resolver) VerifySecret(ctx context.Context, id handle.Ref, nonce, digest, proof []byte) error {
	question := wire.Verification{ID: id, Challenge: wire.Challenge{Nonce: nonce, Digest: digest}, Proof: proof}
	values, err := r.storedKeys(ctx, id.Handle, handle.TypeSecretKey)
	if err == nil {
		return r.verifyLocally(values, question)
	}
	if leadsOn(err) {
		var body []byte
		request := wire.Message{Op: wire.OpVerify, Flags: wire.DefaultFlags | wire.Certify | wire.RequestDigest, Body: question.Append(nil)}
		if body, err = r.newSearch(Request{}).ask(ctx, id.Handle, err, request); err == nil && len(body) > 0 && body[0] == 1 {
			return nil
		}
	}
	switch wire.CodeOf(err) {
	case wire.CodeSuccess, wire.CodeNotFound, wire.CodeValueNotFound, wire.CodeInvalidHandle:
		return handle.ErrSignature
	}
	return fmt.Errorf("verify the secret of %q: %w", id, err)
}

func (r *Resolver) verifyLocally(values []handle.Value, question wire.Verification) error {
	tried := 0
	for _, v := range values {
		if question.ID.Index != 0 && question.ID.Index != v.Index {
			continue
		}
		err := handle.VerifySecret(v.Data, question.Bytes(), question.Proof, r.opts.MaxRounds)
		if err == nil {
			return nil
		}
		if !errors.Is(err, handle.ErrSignature) {
			return fmt.Errorf("%w: %w", handle.ErrSignature, err)
		}
		if tried++; tried == maxKeys {
			break
		}
	}
	return handle.ErrSignature
}

// storedKeys returns a local handle's keys of one type. Templates do not apply:
// they would let the owner of one key pass as any handle that extends its name.
func (r *Resolver) storedKeys(ctx context.Context, name, typ string) ([]handle.Value, error) {
	if _, err := r.localValues(ctx, name); err != nil {
		return nil, err
	}
	record, err := r.opts.Local.Get(ctx, name)
	if errors.Is(err, handle.ErrNotFound) {
		return nil, local.ErrNotFound
	} else if err != nil {
		return nil, err
	}
	keys := handle.Select(record.Values, nil, []string{typ})
	if len(keys) == 0 && r.joined() && local.IsCopy(ctx, r.opts.Local, name) {
		return nil, local.ErrElsewhere
	}
	return keys, nil
}
