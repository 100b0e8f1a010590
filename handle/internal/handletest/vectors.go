package handletest

import (
	"embed"
	"encoding/hex"
	"encoding/json"
	"slices"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// Bytes that Handle.Net 9.2 and 8.1 exchanged on loopback. Every key is test-only.
//
//go:embed testdata/*.json
var captures embed.FS

// Load decodes one file of captures.
func Load[T any](t testing.TB, name string) (content T) {
	t.Helper()
	file, err := captures.ReadFile("testdata/" + name)
	Check(t, err)
	Check(t, json.Unmarshal(file, &content))
	return content
}

// Hex is bytes that JSON holds as hexadecimal.
type Hex []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

// Keys is keys.json.
type Keys struct {
	Keys []struct {
		Name    string
		Public  Hex `json:"public_hex"`
		Private Hex `json:"private_file_hex"`
	}
	Secrets   []struct{ Name, UTF8 string }
	Encrypted []struct {
		Description, Passphrase string
		Private                 Hex `json:"private_file_hex"`
	} `json:"encrypted_files"`
}

// Public returns the named key.
func (k Keys) Public(t testing.TB, name string) *handle.PublicKey {
	t.Helper()
	for _, key := range k.Keys {
		if key.Name == name {
			public, err := handle.UnmarshalPublicKey(key.Public)
			Check(t, err)
			return public
		}
	}
	t.Fatalf("no key is named %s", name)
	return nil
}

// Exchange is the messages of one captured request.
type Exchange struct {
	Name, Server string
	Messages     []Captured
}

// Exchanges returns those of resolution.json, admin.json or sessions.json.
func Exchanges(t testing.TB, name string) []Exchange {
	t.Helper()
	return Load[struct{ Exchanges []Exchange }](t, name).Exchanges
}

// Captured is a message, and what a separate decoder read in it.
type Captured struct {
	From, Via, Version, Suggested string
	HTTPHead                      string `json:"http_head"`
	Hex, Plaintext, Opflags       Hex
	Datagrams                     []Hex
	Opcode                        wire.Opcode
	Code                          wire.Code
	Credential                    *struct {
		Type    string
		Counter uint32
	}
	Decoded struct {
		Handle, Identity, Message string
		Values                    []string
		Indexes                   []uint32
		Count                     int
		Nonce                     Hex
		DHPrivate                 Hex `json:"test_only_client_dh_private"`
	}
}

// Payload returns the message's envelope and what follows it, reassembled.
func (c Captured) Payload(t testing.TB) (wire.Envelope, []byte) {
	t.Helper()
	if c.Datagrams == nil {
		e, payload, err := wire.ParseEnvelope(c.Hex)
		Check(t, err)
		return e, payload
	}
	var assembly wire.Assembly
	for _, datagram := range slices.Backward(c.Datagrams) {
		e, fragment, err := wire.ParseEnvelope(datagram)
		Check(t, err)
		if payload, complete := assembly.Add(e, fragment); complete {
			return e, payload
		}
	}
	t.Fatal("the datagrams are not a whole message")
	return wire.Envelope{}, nil
}

// Message parses a capture that is not encrypted.
func (c Captured) Message(t testing.TB) *wire.Message {
	t.Helper()
	m, err := wire.Parse(c.Payload(t))
	Check(t, err)
	return &m
}
