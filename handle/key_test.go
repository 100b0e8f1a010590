package handle_test

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"errors"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
	ht "github.com/dorepo/dorepo/handle/internal/handletest"
)

func checkPair(t *testing.T, private *handle.PrivateKey, public *handle.PublicKey) {
	t.Helper()
	for _, hash := range []crypto.Hash{crypto.MD5, crypto.SHA1, crypto.SHA256} {
		signature, err := private.Sign(hash, []byte("text"))
		ht.Check(t, err)
		ht.Check(t, public.Verify(hash, []byte("text"), signature))
		if err := public.Verify(hash, []byte("other"), signature); !errors.Is(err, handle.ErrSignature) {
			t.Errorf("%v over other text: %v", hash, err)
		}
	}
}

func TestKeyVectors(t *testing.T) {
	keys := ht.Load[ht.Keys](t, "keys.json")
	for _, vector := range keys.Keys {
		public := keys.Public(t, vector.Name)
		if !bytes.Equal(public.Marshal(), vector.Public) {
			t.Errorf("%s: the public key is encoded differently", vector.Name)
		}
		if vector.Private == nil {
			continue
		}
		private, err := handle.ParsePrivateKey(vector.Private, nil)
		ht.Check(t, err)
		if !bytes.Equal(private.Marshal(), vector.Private) {
			t.Errorf("%s: the private key is encoded differently", vector.Name)
		}
		checkPair(t, private, public)
	}
	for _, vector := range keys.Encrypted {
		private, err := handle.ParsePrivateKey(vector.Private, []byte(vector.Passphrase))
		if err != nil || !private.Public().Equal(keys.Public(t, "301:20.500.123/ADMIN")) {
			t.Errorf("%s: %v", vector.Description, err)
		}
		if _, err := handle.ParsePrivateKey(vector.Private, nil); !errors.Is(err, handle.ErrPassphrase) {
			t.Errorf("%s, without the passphrase: %v", vector.Description, err)
		}
	}
}

func TestPEMKeys(t *testing.T) {
	for _, kind := range []string{"rsa", "dsa"} {
		file, err := os.ReadFile("testdata/" + kind + ".pub")
		ht.Check(t, err)
		public, err := handle.ParsePublicKey(file)
		ht.Check(t, err)
		names, _ := filepath.Glob("testdata/" + kind + "-*.pem")
		if len(names) < 2 {
			t.Fatal("key files are missing")
		}
		for _, name := range names {
			file, err := os.ReadFile(name)
			ht.Check(t, err)
			edited := "\ufeff" + strings.ReplaceAll(string(file), "\n", " \r\n  ")
			private, err := handle.ParsePrivateKey([]byte(edited), []byte("test-passphrase"))
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			checkPair(t, private, public)
			if _, err := handle.ParsePrivateKey(file, []byte("wrong")); errors.Is(err, handle.ErrPassphrase) != strings.Contains(name, "encrypted") {
				t.Errorf("%s, with a wrong passphrase: %v", name, err)
			}
		}
	}
}

func TestOtherKeyFiles(t *testing.T) {
	key := ht.NewKey(t)
	encrypted, err := key.MarshalEncrypted([]byte("päss"))
	ht.Check(t, err)
	vector, err := handle.ParsePrivateKey(ht.Load[ht.Keys](t, "keys.json").Keys[2].Private, nil)
	ht.Check(t, err)
	parts := vector.Crypto().(*rsa.PrivateKey)
	bare := codec.Ints(codec.Str(codec.U32(nil, 1), "RSA_PRIV_KEY"), parts.N, parts.D)
	for want, file := range map[*handle.PrivateKey][]byte{key: encrypted, vector: bare} {
		got, err := handle.ParsePrivateKey(file, []byte("päss"))
		ht.Check(t, err)
		checkPair(t, got, want.Public())
	}
	if _, err := handle.ParsePrivateKey(key.Public().Marshal(), nil); err == nil || errors.Is(err, handle.ErrPassphrase) {
		t.Errorf("a public key as a private one: %v", err)
	}
}

func TestSecretProofs(t *testing.T) {
	secret, challenge := []byte("sécret"), []byte("challenge")
	for _, method := range []handle.ProofMethod{handle.ProofMD5, handle.ProofSHA1, handle.ProofSHA256, handle.ProofHMACSHA1, handle.ProofHMACSHA256, handle.ProofPBKDF2} {
		proof, err := handle.ProveSecret(method, secret, challenge)
		ht.Check(t, err)
		ht.Check(t, handle.VerifySecret(secret, challenge, proof, handle.MaxRounds))
		if handle.VerifySecret([]byte("secret"), challenge, proof, handle.MaxRounds) == nil || handle.VerifySecret(secret, challenge, proof[:1], handle.MaxRounds) == nil {
			t.Errorf("method %#x accepts a wrong proof", method)
		}
	}
	for want, proof := range map[string][]byte{
		"the limit is 100000": handle.PBKDF2Proof(nil, 1<<31, 160, nil),
		"the limits are 128":  handle.PBKDF2Proof(nil, 1, 8, nil),
	} {
		if err := handle.VerifySecret(secret, challenge, proof, handle.MaxRounds); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if empty, _ := handle.ProveSecret(handle.ProofSHA1, nil, challenge); handle.VerifySecret(nil, challenge, empty, 1) == nil {
		t.Error("an empty secret authenticates")
	}
}

func TestDiffieHellman(t *testing.T) {
	group := handle.DefaultDHGroup()
	if !group.P.ProbablyPrime(0) || group.Check(2048, 2048) != nil || group.Check(512, 1024) == nil {
		t.Fatal("the default group is not a prime of 2048 bits")
	}
	a, b := group.GenerateKey(), group.GenerateKey()
	ours, _ := a.Secret(b.Y)
	if theirs, _ := b.Secret(a.Y); len(ours) != 256 || !bytes.Equal(ours, theirs) {
		t.Error("the secrets differ")
	}
	for _, weak := range []*big.Int{big.NewInt(0), big.NewInt(1), new(big.Int).Sub(group.P, big.NewInt(1)), group.P} {
		if _, err := a.Secret(weak); err == nil {
			t.Errorf("the public value %v was accepted", weak)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	keys := ht.Load[ht.Keys](f, "keys.json")
	for _, key := range keys.Keys {
		f.Add([]byte(key.Public))
		f.Add([]byte(key.Private))
	}
	for _, key := range keys.Encrypted {
		f.Add([]byte(key.Private))
	}
	names, _ := filepath.Glob("testdata/*.p*")
	for _, name := range names {
		file, _ := os.ReadFile(name)
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if public, err := handle.ParsePublicKey(file); err == nil && public.Verify(crypto.SHA1, file, file) == nil {
			t.Error("a key is its own signature")
		}
		if private, err := handle.ParsePrivateKey(file, []byte("test-passphrase")); err == nil {
			_, err = handle.ParsePrivateKey(private.Marshal(), nil)
			ht.Check(t, err)
		}
	})
}
