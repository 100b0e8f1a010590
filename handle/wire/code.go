package wire

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

// Opcode says what a request asks for.
type Opcode uint32

// The operations.
const (
	OpResolve      Opcode = 1
	OpSiteInfo     Opcode = 2
	OpCreate       Opcode = 100
	OpDelete       Opcode = 101
	OpAdd          Opcode = 102
	OpRemove       Opcode = 103
	OpModify       Opcode = 104
	OpList         Opcode = 105
	OpListDerived  Opcode = 106
	OpAnswer       Opcode = 200
	OpVerify       Opcode = 201
	OpHome         Opcode = 300
	OpUnhome       Opcode = 301
	OpListHomed    Opcode = 302
	OpSessionSetup Opcode = 400
	OpSessionEnd   Opcode = 401
	OpTransactions Opcode = 1001
	OpDump         Opcode = 1002
	OpFind         Opcode = 5105 // only dorepo's
)

var opcodeNames = map[Opcode]string{
	OpResolve:      "resolve",
	OpSiteInfo:     "site_info",
	OpCreate:       "create",
	OpDelete:       "delete",
	OpAdd:          "add",
	OpRemove:       "remove",
	OpModify:       "modify",
	OpList:         "list",
	OpListDerived:  "list_derived",
	OpAnswer:       "answer",
	OpVerify:       "verify",
	OpHome:         "home",
	OpUnhome:       "unhome",
	OpListHomed:    "list_homed",
	OpSessionSetup: "session_setup",
	OpSessionEnd:   "session_end",
	OpTransactions: "transactions",
	OpDump:         "dump",
	OpFind:         "find",
}

// String returns one of a few names, fit for a metric's label.
func (o Opcode) String() string {
	if name, known := opcodeNames[o]; known {
		return name
	}
	return "other"
}

// Code is the outcome of a request.
type Code uint32

// The response codes, as deployed software numbers them.
const (
	CodeSuccess           Code = 1
	CodeError             Code = 2
	CodeBusy              Code = 3
	CodeProtocolError     Code = 4
	CodeUnsupported       Code = 5
	CodeRecursionLimit    Code = 6
	CodeMaintenance       Code = 7
	CodeNotFound          Code = 100
	CodeExists            Code = 101
	CodeInvalidHandle     Code = 102
	CodeValueNotFound     Code = 200
	CodeValueExists       Code = 201
	CodeInvalidValue      Code = 202
	CodeStaleSite         Code = 300
	CodeNotResponsible    Code = 301
	CodeReferral          Code = 302
	CodePrefixReferral    Code = 303
	CodeNotAuthorized     Code = 400
	CodeAccessDenied      Code = 401
	CodeAuthNeeded        Code = 402
	CodeAuthFailed        Code = 403
	CodeInvalidCredential Code = 404
	CodeAuthTimeout       Code = 405
	CodeCannotAuth        Code = 406
	CodeSessionExpired    Code = 500
	CodeSessionFailed     Code = 501
	CodeBadSessionKey     Code = 502
	CodeBadSessionSetup   Code = 504
	CodeReplay            Code = 505
)

var codeNames = map[Code]string{
	CodeSuccess:           "success",
	CodeError:             "server error",
	CodeBusy:              "server busy",
	CodeProtocolError:     "protocol error",
	CodeUnsupported:       "operation not supported",
	CodeRecursionLimit:    "too many recursions",
	CodeMaintenance:       "server under maintenance",
	CodeNotFound:          "handle not found",
	CodeExists:            "handle already exists",
	CodeInvalidHandle:     "invalid handle",
	CodeValueNotFound:     "value not found",
	CodeValueExists:       "value already exists",
	CodeInvalidValue:      "invalid value",
	CodeStaleSite:         "site information out of date",
	CodeNotResponsible:    "server not responsible",
	CodeReferral:          "service referral",
	CodePrefixReferral:    "prefix referral",
	CodeNotAuthorized:     "not authorized",
	CodeAccessDenied:      "access denied",
	CodeAuthNeeded:        "authentication needed",
	CodeAuthFailed:        "authentication failed",
	CodeInvalidCredential: "invalid credential",
	CodeAuthTimeout:       "authentication timed out",
	CodeCannotAuth:        "unable to authenticate",
	CodeSessionExpired:    "session expired",
	CodeSessionFailed:     "session failed",
	CodeBadSessionKey:     "invalid session key",
	CodeBadSessionSetup:   "invalid session setup",
	CodeReplay:            "replayed message",
}

func (c Code) String() string {
	if name, known := codeNames[c]; known {
		return name
	}
	return fmt.Sprintf("response code %d", uint32(c))
}

// Error is a response other than success. With CodeNotFound it matches handle.ErrNotFound.
type Error struct {
	Code    Code
	Message string

	// A referral names the handle that describes the service to ask, or encloses its values.
	Service string
	Values  []handle.Value
}

// Errorf returns an *Error.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	if e.Message == "" {
		return e.Code.String()
	}
	return e.Code.String() + ": " + e.Message
}

// Is makes errors.Is(err, handle.ErrNotFound) work.
func (e *Error) Is(target error) bool { return e.Code == CodeNotFound && target == handle.ErrNotFound }

// CodeOf returns the code that err carries: CodeSuccess for nil, and CodeError if it has none.
func CodeOf(err error) Code {
	if err == nil {
		return CodeSuccess
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return CodeError
}

// IsReferral reports whether c sends the client to another service.
func (c Code) IsReferral() bool { return c == CodeReferral || c == CodePrefixReferral }

// Append appends the body of the response that reports e.
func (e *Error) Append(b []byte) []byte {
	if !e.Code.IsReferral() {
		return codec.Str(b, e.Message)
	}
	if b = codec.Str(b, e.Service); len(e.Values) > 0 {
		b = handle.AppendValues(b, e.Values)
	}
	return b
}

// Result returns a response's body without the request digest, or its *Error.
func (m *Message) Result() ([]byte, error) {
	_, body, err := m.cutDigest()
	if err != nil || m.Code == CodeSuccess {
		return body, err
	}
	r := codec.NewReader(body)
	e := &Error{Code: m.Code}
	if !m.Code.IsReferral() {
		e.Message = printable(r.Text())
	} else if e.Service = r.Text(); r.Len() > 0 {
		if e.Values, err = handle.UnmarshalValues(r.Rest()); err != nil {
			return nil, malformed("referral", err)
		}
	}
	return nil, e
}

// printable keeps a peer's message from driving the terminal that shows it.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s)
}
