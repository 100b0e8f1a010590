package repo

import (
	"context"
	"errors"
)

// history checks each of an object's versions against its hash, and the bytes that only they have.
func (v *verifier) history(ctx context.Context, object *Object) error {
	damaged := map[string]error{} // by the name of the kept row
	for row, err := range elementRows(ctx, v.repo.store, keptOf(object.Num), "") {
		if err != nil {
			return err
		}
		if err := v.bytes(ctx, row); isDamage(err) {
			damaged[row.Name] = err
		} else if err != nil {
			return err
		}
	}
	for version, err := range v.repo.Versions(ctx, object, 0) {
		if err == nil {
			err = v.version(ctx, version, damaged)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isDamage(err error) bool { return errors.Is(err, ErrMissing) || errors.Is(err, ErrAltered) }

func (v *verifier) version(ctx context.Context, version *Version, damaged map[string]error) error {
	// A purge or an expiry that is under way is no damage.
	report := func(name string, cause error) error {
		now, err := firstOf(v.repo.history.VersionsByHash(ctx, version.Object, version.Hash, 1))
		if err != nil || now == nil || now.Expired != version.Expired {
			return err
		}
		damage := damageOf(version.ObjectID, name, cause)
		damage.Earlier, damage.Version = true, version.Hash
		return v.found(damage)
	}
	var sum string
	for delta, err := range v.repo.Deltas(ctx, version) {
		if err != nil {
			return err
		}
		if sum = chain(sum, delta); delta.Size == 0 {
			continue
		}
		// Each damaged row is named once, with the first version that has it.
		key := keptKey(version.Object, delta.Name, delta.SHA256).name
		cause := damaged[key]
		if delete(damaged, key); cause == nil {
			cause = v.present(ctx, delta)
		}
		if isDamage(cause) {
			cause = report(delta.Name, cause)
		}
		if cause != nil {
			return cause
		}
	}
	if !version.Expired && version.hash(sum) != version.Hash {
		return report("", ErrAltered)
	}
	return nil
}

// present returns ErrMissing if no row has a delta's bytes. Those that a later delta extends are checked with that.
func (v *verifier) present(ctx context.Context, delta *Delta) error {
	if here, err := v.repo.held(ctx, delta.Object, delta.Name, delta.SHA256); err != nil || here != nil {
		return err
	}
	last, err := v.repo.history.LastDeltaNaming(ctx, delta.Object, delta.Name, delta.SHA256)
	if err != nil || last == nil || last.SHA256 != delta.SHA256 {
		return storageError(err)
	}
	return ErrMissing
}
