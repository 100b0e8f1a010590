package dop

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"math/big"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/mux"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type capturedChunk struct {
	sender, channel string
	data            []byte
}

type session struct {
	chunks []capturedChunk
	keys   map[string]*handle.PublicKey // by sender
}

func readSession(testing.TB) session {
	s := session{keys: map[string]*handle.PublicKey{}}
	for line := range strings.Lines(string(must(os.ReadFile("testdata/session.txt")))) {
		fields := strings.Fields(line)
		switch {
		case strings.Contains(line, "public key (HS_PUBKEY"):
			s.keys[fields[1][:1]] = must(handle.UnmarshalPublicKey(must(hex.DecodeString(fields[len(fields)-1]))))
		case len(fields) < 3 || fields[0] == "#" || fields[2] == "hex":
		default:
			var text string
			must(0, json.Unmarshal([]byte(line[strings.IndexByte(line, '"'):]), &text))
			s.chunks = append(s.chunks, capturedChunk{fields[0], fields[1], []byte(text)})
		}
	}
	return s
}

func TestVectorMessages(t *testing.T) {
	var all []Message
	for _, chunk := range readSession(t).chunks {
		for line := range bytes.Lines(chunk.data) {
			if !bytes.Contains(line, []byte(":")) {
				continue // an element's bytes, or a list
			}
			m, err := ParseMessage(line)
			if err != nil {
				t.Fatalf("%q: %v", line, err)
			}
			// CNRI leaves non-ASCII bytes raw; otherwise the two encodings agree.
			if want := strings.ReplaceAll(string(line), "üß", "%C3%BC%C3%9F"); string(m.Append(nil)) != want {
				t.Errorf("%q is written as %q", line, m)
			}
			if m.Is("closestream") {
				signal := map[string]mux.Signal{"input": mux.EndOfData, "output": mux.StopReading}[m.Get("streamid")]
				if got := appendSignal(nil, signal, channelID(m)); !bytes.Equal(got, line) {
					t.Errorf("%q is written as %q", line, got)
				}
			}
			all = append(all, m)
		}
	}
	params := func(operation string) Pairs {
		return all[slices.IndexFunc(all, func(m Message) bool { return m.Get("operationid") == operation })].Sub("params")
	}
	if got := params(OpSetAttributes).Sub("att").Map(); got["title"] != "Grüße & 100%: a=b?" || got["a,b"] != "x" {
		t.Errorf("the attributes are %q", got)
	}
	if got := params(OpDeleteAttributes).Array("att"); !slices.Equal(got, []string{"a,b", "absent"}) {
		t.Errorf("the array is %q", got)
	}
}

func TestVectorProofs(t *testing.T) {
	s := readSession(t)
	var nonce []byte
	proofs := 0
	for _, chunk := range s.chunks {
		m, _ := ParseMessage(chunk.data)
		if m.Is("authenticate") {
			nonce = must(m.Bytes("nonce"))
		}
		if m.Get("auth_type") == "" {
			continue
		}
		proofs++
		p := must(parseProof(m, nonce, latestMinor))
		other := map[string]string{"C": "S", "S": "C"}[chunk.sender]
		if p.secret {
			signed := append([]byte{byte(proofMethod(p.hash))}, p.response...)
			if err := handle.VerifySecret([]byte("correct horse"), slices.Concat(nonce, p.clientNonce), signed, 0); err != nil {
				t.Error(err)
			}
		} else if !p.signedBy(s.keys[chunk.sender]) || p.signedBy(s.keys[other]) {
			t.Errorf("the proof of %s is not told from that of %s", chunk.sender, other)
		}
	}
	if proofs != 4 {
		t.Errorf("found %d proofs", proofs)
	}
}

type exchangeVector struct {
	Bits     int    `json:"dh_bits"`
	Exponent string `json:"client_exponent"`
	Key      string `json:"client_public_key"`
	Answer   string `json:"server_response_fields"`
	Chunks   []struct {
		CryptAlg, KeySize, Plain string
		Data                     string `json:"chunk_data"`
	} `json:"ecb_pkcs5_chunks"`
}

func readExchanges() (vectors []exchangeVector) {
	must(0, json.Unmarshal(must(os.ReadFile("testdata/key-exchange.json")), &vectors))
	return vectors
}

func seal(c *chunkCipher, plain []byte) []byte {
	return c.Seal(slices.Grow(slices.Clone(plain), mux.MaxOverhead))
}

func TestVectorKeyExchange(t *testing.T) {
	for _, v := range readExchanges() {
		request := NewPairs("public_key", v.Key)
		group, y, err := parseDHKey(request)
		exponent, _ := new(big.Int).SetString(v.Exponent, 16)
		key := group.NewKey(exponent)
		if err != nil || group.P.BitLen() != v.Bits || key.Y.Cmp(y) != 0 {
			t.Fatalf("the %d-bit key was misread: %v", v.Bits, err)
		}
		for _, chunk := range v.Chunks {
			answer := append(must(ParseMessage([]byte(v.Answer))).Pairs, NewPairs("cryptalg", chunk.CryptAlg, "keysize", chunk.KeySize)...)
			cipher := must(finishKeyExchange(key, answer, latestMinor))
			sealed := seal(cipher, []byte(chunk.Plain))
			if got := hex.EncodeToString(sealed); got != chunk.Data || string(must(cipher.Open(sealed))) != chunk.Plain {
				t.Errorf("%s %s writes %q as %s", chunk.CryptAlg, chunk.KeySize, chunk.Plain, got)
			}
		}

		answer, server, err := acceptKeyExchange(request, &Options{Cipher: CipherAuto, Limits: DefaultLimits()}, latestMinor)
		if err != nil || string(must(must(finishKeyExchange(key, answer, latestMinor)).Open(seal(server, []byte("agreed"))))) != "agreed" {
			t.Errorf("no agreement in the client's %d-bit group: %v", v.Bits, err)
		}
	}
}

func TestCipherChoice(t *testing.T) {
	for minor, want := range []string{"DESede", "DESede", "AES", "AES", "AES"} {
		if got := CipherAuto.pairs(minor).Get("cryptalg"); got != want {
			t.Errorf("1.%d gets %s", minor, got)
		}
	}
	for announced, usable := range map[string]bool{
		"": true, "cryptmode=NONE": true, "cryptalg=aes": true, "cryptmacalg=MD5": true,
		"cryptmode=CBC": false, "cryptmode=PCBC": false, "cryptpadding=NoPadding": false, "cryptalg=RC4": false, "keysize=99": false, "keysize=7": false,
	} {
		if _, err := newChunkCipher(must(ParseMessage([]byte("response:"+announced))).Pairs, make([]byte, 64), 0); (err == nil) != usable {
			t.Errorf("%q gave %v", announced, err)
		}
	}
}

func TestCipherRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		minor := rapid.IntRange(0, latestMinor).Draw(t, "minor")
		choice := rapid.SampledFrom([]Cipher{CipherAES, CipherAES256, CipherDESede}).Draw(t, "cipher")
		cipher := must(newChunkCipher(choice.pairs(minor), bytes.Repeat([]byte("secret!"), 9), minor))
		plain := rapid.SliceOf(rapid.Byte()).Draw(t, "plain")
		sealed := seal(cipher, plain)
		if got, err := cipher.Open(slices.Clone(sealed)); err != nil || !bytes.Equal(got, plain) || len(sealed) > len(plain)+mux.MaxOverhead {
			t.Fatalf("got %x, %v", got, err)
		}
		sealed[0] ^= 1
		if _, err := cipher.Open(sealed); minor == 0 && err == nil {
			t.Fatal("the digest of version 1.0 missed a change")
		}
	})
}

func FuzzOpenChunk(f *testing.F) {
	cipher := must(newChunkCipher(CipherAES.pairs(0), make([]byte, 64), 0))
	f.Add([]byte("\x00\x00\x00\x01a\x00\x00\x00\x14" + strings.Repeat("d", 20)))
	f.Fuzz(func(t *testing.T, plain []byte) {
		// Sealed without a digest, so that the input reaches the parser of version 1.0.
		if data, err := cipher.Open(seal(&chunkCipher{block: cipher.block}, plain)); err == nil && len(data) != len(plain)-28 {
			t.Errorf("%x gave %x", plain, data)
		}
	})
}

func FuzzKeyExchange(f *testing.F) {
	f.Add(must(hex.DecodeString(readExchanges()[0].Key)))
	f.Fuzz(func(t *testing.T, key []byte) {
		_, _, err := acceptKeyExchange(NewPairs("public_key", hex.EncodeToString(key)), &Options{Limits: Limits{MinDHBits: 512, MaxDHBits: 1024}}, latestMinor)
		if err != nil && CodeOf(err) != ErrCrypto {
			t.Error(strconv.Quote(err.Error()))
		}
	})
}
