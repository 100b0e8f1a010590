// Package wire encodes the Handle protocol as deployed software speaks it:
// messages, their bodies, signatures, session keys and UDP fragments. It opens
// no connection; docs/handle-protocol.md describes the bytes.
package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

const (
	// EnvelopeBytes is the length of the envelope that starts every message and datagram.
	EnvelopeBytes = 20
	// MaxMessageBytes is the longest message that deployed software accepts.
	MaxMessageBytes = 256 << 10
	// MediaType marks a message that is tunnelled through HTTP.
	MediaType = "application/x-hdl-message"
	// Lifetime is how far ahead a message's expiration is set.
	Lifetime = 12 * time.Hour
)

// Version is a protocol version: the major number, then the minor, a byte each.
type Version uint16

// The versions at which the bytes changed.
const (
	V2Dot0  Version = 0x0200
	V2Dot1  Version = 0x0201 // the request digest leads a challenge
	V2Dot4  Version = 0x0204 // sessions name their cipher, and use CBC
	V2Dot5  Version = 0x0205 // another session MAC
	V2Dot6  Version = 0x0206 // signatures cover part of the envelope
	V2Dot7  Version = 0x0207 // SHA-256, HMAC and PBKDF2
	V2Dot8  Version = 0x0208 // signatures cover the suggested version
	V2Dot10 Version = 0x020a // clients follow prefix referrals
	V2Dot11 Version = 0x020b // DSA with SHA-256

	Current = V2Dot11
)

func (v Version) String() string { return fmt.Sprintf("%d.%d", v>>8, v&0xff) }

// Flags are the options of a request or a response.
type Flags uint32

// The option bits.
const (
	Authoritative Flags = 0x80000000 >> iota
	Certify
	Encrypt
	Recursive
	CacheCertify
	Continued
	KeepConnection
	PublicOnly
	RequestDigest
	Overwrite
	Mint
	DoNotRefer

	DefaultFlags = Recursive | CacheCertify | PublicOnly
)

// Has reports whether any of the given bits is set.
func (f Flags) Has(bits Flags) bool { return f&bits != 0 }

// Envelope says how a message is delivered. It is never encrypted.
type Envelope struct {
	Version, Suggested Version
	Compressed         bool
	Encrypted          bool
	Truncated          bool
	Session            uint32
	RequestID          uint32
	Sequence           uint32
	Length             uint32 // of the whole message after the envelope, even in a fragment
}

const (
	bitCompressed = 0x8000
	bitEncrypted  = 0x4000
	bitTruncated  = 0x2000
	maskSuggested = 0x03ff
)

// ParseEnvelope reads the envelope at the start of b, and returns what follows it.
func ParseEnvelope(b []byte) (e Envelope, payload []byte, err error) {
	r := codec.NewReader(b)
	version, bits := r.U16(), r.U16()
	e = Envelope{
		Version: Version(version), Suggested: Version(bits & maskSuggested),
		Compressed: bits&bitCompressed != 0, Encrypted: bits&bitEncrypted != 0, Truncated: bits&bitTruncated != 0,
		Session: r.U32(), RequestID: r.U32(), Sequence: r.U32(), Length: r.U32(),
	}
	return e, r.Rest(), malformed("envelope", r.Err())
}

// ReadEnvelope reads one envelope from a stream.
func ReadEnvelope(r io.Reader) (Envelope, error) {
	var b [EnvelopeBytes]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return Envelope{}, err
	}
	e, _, err := ParseEnvelope(b[:])
	return e, err
}

// Check refuses a message that is over limit bytes, or that nobody could read.
func (e Envelope) Check(limit int) error {
	switch {
	case e.Version>>8 != Current>>8:
		return Errorf(CodeProtocolError, "protocol %v is not supported; use 2.0 to %v", e.Version, Current)
	case e.Compressed:
		return Errorf(CodeProtocolError, "compressed messages are not supported")
	case int64(e.Length) > int64(limit):
		return Errorf(CodeProtocolError, "the message has %d bytes; the limit is %d", e.Length, limit)
	}
	return nil
}

// ReadPayload reads the message that follows e, and not a byte more. Memory is
// taken as the bytes arrive, whatever length e claims.
func (e Envelope) ReadPayload(r io.Reader) ([]byte, error) {
	var payload bytes.Buffer
	payload.Grow(int(min(e.Length, 4096)) + bytes.MinRead)
	_, err := io.CopyN(&payload, r, int64(e.Length))
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return payload.Bytes(), err
}

// Agreed returns the version in which to answer the message.
func (e Envelope) Agreed() Version {
	if e.Suggested < V2Dot0 {
		return min(e.Version, Current)
	}
	return min(e.Suggested, Current)
}

func (e Envelope) append(b []byte) []byte {
	bits := uint16(e.Suggested) & maskSuggested
	if e.Compressed {
		bits |= bitCompressed
	}
	if e.Encrypted {
		bits |= bitEncrypted
	}
	if e.Truncated {
		bits |= bitTruncated
	}
	b = codec.U16(codec.U16(b, uint16(e.Version)), bits)
	return codec.U32(codec.U32(codec.U32(codec.U32(b, e.Session), e.RequestID), e.Sequence), e.Length)
}

// Message is a request or a response.
type Message struct {
	Envelope
	Op         Opcode
	Code       Code // 0 in a request
	Flags      Flags
	Serial     uint16 // of the site
	Recursion  uint8
	Expires    uint32 // Unix seconds
	Body       []byte // in a response with RequestDigest, the digest comes first
	Credential []byte

	reserved uint8 // kept, since signatures cover it
}

// Parse reads the payload that followed e, once decrypted. The message aliases it.
func Parse(e Envelope, payload []byte) (Message, error) {
	r := codec.NewReader(payload)
	m := Message{
		Envelope: e, Op: Opcode(r.U32()), Code: Code(r.U32()), Flags: Flags(r.U32()),
		Serial: r.U16(), Recursion: r.U8(), reserved: r.U8(), Expires: r.U32(), Body: r.Bytes(),
	}
	if r.Len() > 0 {
		m.Credential = r.Bytes()
	}
	return m, malformed("message", r.Err())
}

// Append appends the envelope and the message, not encrypted.
func (m *Message) Append(b []byte) []byte {
	e := m.Envelope
	e.Encrypted = false
	start := len(b)
	b = m.appendPayload(e.append(b))
	binary.BigEndian.PutUint32(b[start+EnvelopeBytes-4:], uint32(len(b)-start-EnvelopeBytes))
	return b
}

func (m *Message) appendPayload(b []byte) []byte { return codec.Str(m.appendCovered(b), m.Credential) }

// appendCovered appends the header and body, which digests and signatures cover.
func (m *Message) appendCovered(b []byte) []byte {
	b = codec.U32(codec.U32(codec.U32(b, uint32(m.Op)), uint32(m.Code)), uint32(m.Flags))
	b = append(codec.U16(b, m.Serial), m.Recursion, m.reserved)
	return codec.Str(codec.U32(b, m.Expires), m.Body)
}

func malformed(what string, err error) error {
	if err == nil {
		return nil
	}
	return Errorf(CodeProtocolError, "malformed %s: %v", what, err)
}
