package dop

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/dorepo/dorepo/mux"
)

// Code is the number of an error on the wire. It is an error itself, so that
// errors.Is(err, dop.ErrDenied) tests for it.
type Code int

// The codes that deployed software uses.
const (
	ErrServerAuth      Code = 100
	ErrNetwork         Code = 101
	ErrProtocol        Code = 102
	ErrNoSuchObject    Code = 103
	ErrCannotLocate    Code = 104
	ErrCrypto          Code = 105
	ErrDenied          Code = 106
	ErrStorage         Code = 107
	ErrExists          Code = 108
	ErrInternal        Code = 109
	ErrNoSuchOperation Code = 110
	ErrBadRequest      Code = 111
	ErrReplication     Code = 112
	ErrServer          Code = 113 // also the answer to a push that is out of date
	ErrNoSuchElement   Code = 114
)

var codeNames = map[Code]string{
	ErrServerAuth:      "the server could not prove its identity",
	ErrNetwork:         "network failure",
	ErrProtocol:        "protocol error",
	ErrNoSuchObject:    "no such object",
	ErrCannotLocate:    "cannot locate the object",
	ErrCrypto:          "cryptographic failure",
	ErrDenied:          "permission denied",
	ErrStorage:         "storage failure",
	ErrExists:          "the object already exists",
	ErrInternal:        "internal error",
	ErrNoSuchOperation: "no such operation",
	ErrBadRequest:      "bad request",
	ErrReplication:     "replication failure",
	ErrServer:          "server error",
	ErrNoSuchElement:   "no such element",
}

func (c Code) Error() string {
	if name, ok := codeNames[c]; ok {
		return name
	}
	return "error " + strconv.Itoa(int(c))
}

// Error is a failure with its code. A server sends Code and Message to the caller.
type Error struct {
	Code    Code
	Message string
	Cause   error // never sent
	// Unstarted says that the operation certainly did not begin, so that even a
	// write may be repeated.
	Unstarted bool
}

// Errorf formats an [Error]. The verb %w sets its Cause.
func Errorf(code Code, format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	return &Error{Code: code, Message: err.Error(), Cause: errors.Unwrap(err)}
}

func (e *Error) Error() string {
	message := e.Message
	if message == "" {
		message = e.Code.Error()
	}
	return fmt.Sprintf("%s (DOP error %d)", message, int(e.Code))
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }

// Is reports whether target is the error's code.
func (e *Error) Is(target error) bool { return target == error(e.Code) }

// CodeOf returns the code of the first [Error] or [Code] in err's chain, or 0.
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	code, _ := errors.AsType[Code](err)
	return code
}

// errorPairs renders err for the peer, who learns nothing of an error that has no code.
func errorPairs(err error) Pairs {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		e = &Error{Code: ErrInternal, Message: "internal error; the server's log has the cause"}
		if code := CodeOf(err); code != 0 {
			e = &Error{Code: code, Message: err.Error()}
		}
	}
	const maxEcho = 8 << 10 // a message may quote a request, and must stay under the peer's limit
	return NewPairs("status", "error", "code", strconv.Itoa(int(e.Code)), "message", e.Message[:min(len(e.Message), maxEcho)])
}

// channelError gives a failure of the multiplexer its code. Other errors pass unchanged.
func channelError(err error) error {
	if err == nil || CodeOf(err) != 0 {
		return err
	}
	for _, failure := range [...]error{mux.ErrConnectionLost, mux.ErrStalled, mux.ErrPeerStopped, mux.ErrClosed} {
		if errors.Is(err, failure) {
			return Errorf(ErrNetwork, "%w", err)
		}
	}
	if errors.Is(err, mux.ErrChunkTooLong) {
		return Errorf(ErrProtocol, "%w", err)
	}
	return err
}

// unstarted returns the error of an operation that certainly did not begin.
func unstarted(code Code, cause error) *Error {
	if e, ok := errors.AsType[*Error](cause); ok {
		return &Error{Code: e.Code, Message: e.Message, Cause: e.Cause, Unstarted: true}
	}
	return &Error{Code: code, Message: cause.Error(), Cause: cause, Unstarted: true}
}
