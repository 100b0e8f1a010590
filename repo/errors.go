package repo

import (
	"context"
	"errors"
	"fmt"
	"syscall"
)

// The classes of error, to be told apart with errors.Is.
var (
	ErrNoObject  = errors.New("no such object")
	ErrNoElement = errors.New("no such element")
	ErrNoVersion = errors.New("no such version")
	// ErrPurged comes with ErrNoElement, for an element that a version had.
	ErrPurged = errors.New("it has been purged")
	ErrExists = errors.New("the object already exists")
	// ErrInvalid is a request that can never succeed as it stands.
	ErrInvalid = errors.New("invalid request")
	// ErrChanged is a conditional write whose condition no longer holds.
	ErrChanged = errors.New("the element has changed")
	// ErrStorage is a failure of the database or the blob store. A write that
	// reports it may or may not have happened, but never in part.
	ErrStorage = errors.New("storage failed")
	// ErrMissing and ErrAltered are stored bytes that are gone, or are not what
	// was deposited. Reads report them together with ErrStorage.
	ErrMissing = errors.New("the stored bytes are missing")
	ErrAltered = errors.New("the stored bytes do not match their SHA-256")
	// ErrFull is a lack of space. Writes report it together with ErrStorage.
	ErrFull = errors.New("the disk is full")
	// ErrQuota is a write that a Quota has no room for.
	ErrQuota = errors.New("the quota is exceeded")
	// ErrWrongStore is a database or blob store of some other repository.
	ErrWrongStore = errors.New("not the storage of this repository")
)

// storageError classes an error of a store; the caller giving up is not its fault.
func storageError(err error) error {
	if err == nil || errors.Is(err, ErrStorage) || errors.Is(err, context.Canceled) {
		return err
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = fmt.Errorf("%w: %w", ErrFull, err)
	}
	return fmt.Errorf("%w: %w", ErrStorage, err)
}

func noObject(id string) error    { return fmt.Errorf("%w: %q", ErrNoObject, id) }
func noElement(name string) error { return fmt.Errorf("%w: %q", ErrNoElement, name) }
