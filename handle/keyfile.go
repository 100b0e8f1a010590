package handle

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/dsa" //nolint:staticcheck // deployed servers and administrators have DSA keys
	"crypto/md5"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"

	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/internal/padded"
)

// ErrPassphrase means that a key file is encrypted, and the passphrase is missing or wrong.
var ErrPassphrase = errors.New("the key is encrypted, and the passphrase is missing or wrong")

var errNotPrivateKey = errors.New("the file is not a private key in Handle.Net's format or PEM")

// How a Handle.Net private key file is encrypted.
const (
	schemeDESECB = iota
	schemePlain
	schemeDESCBC
	schemeTripleDES
	schemeAES
)

const (
	rsaPrivateTag     = "RSA_PRIVCRT_KEY"
	rsaBarePrivateTag = "RSA_PRIV_KEY"
	dsaPrivateTag     = "DSA_PRIV_KEY"

	maxFileRounds = 5_000_000
)

// ParsePublicKey reads a public key file: Handle.Net's, or PEM (a key or a certificate).
func ParsePublicKey(file []byte) (*PublicKey, error) {
	if blocks := pemBlocks(file); blocks != nil {
		return parsePublicPEM(blocks)
	}
	return UnmarshalPublicKey(file)
}

// ParsePrivateKey reads a private key file: Handle.Net's in any scheme, or PEM.
// It returns ErrPassphrase if it needs another passphrase.
func ParsePrivateKey(file, passphrase []byte) (*PrivateKey, error) {
	if blocks := pemBlocks(file); blocks != nil {
		return parsePrivatePEM(blocks, passphrase)
	}
	r := codec.NewReader(file)
	scheme := r.U32()
	if scheme == schemePlain {
		return unmarshalPrivateKey(r.Rest())
	}
	plain, err := decryptKeyFile(scheme, &r, passphrase)
	if err != nil {
		return nil, err
	}
	key, err := unmarshalPrivateKey(plain)
	if err != nil {
		return nil, ErrPassphrase
	}
	return key, nil
}

func decryptKeyFile(scheme uint32, r *codec.Reader, passphrase []byte) ([]byte, error) {
	var block cipher.Block
	var iv, sealed []byte
	var err error
	switch scheme {
	case schemeDESECB, schemeDESCBC:
		if scheme == schemeDESCBC {
			iv = r.Fixed(des.BlockSize)
		}
		sum := md5.Sum(passphrase)
		sealed = r.Rest()
		block, err = des.NewCipher(sum[:8])
	case schemeTripleDES, schemeAES:
		var key []byte
		if key, err = deriveKey(passphrase, r.Bytes(), r.U32(), r.U32(), maxFileRounds); err != nil {
			return nil, errNotPrivateKey
		}
		iv, sealed = r.Bytes(), r.Bytes()
		if scheme == schemeAES {
			block, err = aes.NewCipher(key)
		} else {
			block, err = des.NewTripleDESCipher(key)
		}
	}
	if err != nil || block == nil || r.Err() != nil {
		return nil, errNotPrivateKey
	}
	plain, err := padded.Decrypt(block, iv, sealed)
	if err != nil {
		return nil, ErrPassphrase
	}
	return plain, nil
}

func unmarshalPrivateKey(data []byte) (*PrivateKey, error) {
	r := codec.NewReader(data)
	switch r.Text() {
	case rsaPrivateTag:
		key := &rsa.PrivateKey{PublicKey: rsa.PublicKey{N: r.Int(), E: exponent(r.Int())}, D: r.Int(), Primes: []*big.Int{r.Int(), r.Int()}}
		if r.Err() == nil {
			return NewPrivateKey(key)
		}
	case rsaBarePrivateTag:
		if n, d := r.Int(), r.Int(); r.Err() == nil {
			return completeRSA(n, d)
		}
	case dsaPrivateTag:
		if x, params := r.Int(), (dsa.Parameters{P: r.Int(), Q: r.Int(), G: r.Int()}); r.Err() == nil {
			return completeDSA(params, x)
		}
	}
	return nil, errNotPrivateKey
}

func completeDSA(params dsa.Parameters, x *big.Int) (*PrivateKey, error) {
	if params.P.Sign() <= 0 || params.P.BitLen() > maxKeyBits || x.Sign() <= 0 || x.BitLen() > maxDSAQ {
		return nil, errNotPrivateKey
	}
	y := new(big.Int).Exp(params.G, x, params.P)
	return NewPrivateKey(&dsa.PrivateKey{PublicKey: dsa.PublicKey{Parameters: params, Y: y}, X: x})
}

// completeRSA rebuilds a key from its modulus and private exponent. For a small
// public exponent e, ed-1 is k·φ(n) with k just above (ed-1)/n, if d was taken
// modulo φ(n); modulo λ(n), a small multiple of ed-1 is. φ(n) then gives the primes.
func completeRSA(n, d *big.Int) (*PrivateKey, error) {
	if n.Sign() == 0 || n.BitLen() > maxKeyBits || d.Cmp(n) >= 0 {
		return nil, errNotPrivateKey
	}
	one := big.NewInt(1)
	for _, e := range []int{65537, 3, 17} {
		step := new(big.Int).Mul(d, big.NewInt(int64(e)))
		step.Sub(step, one)
		multiple := new(big.Int)
		for range 4096 {
			multiple.Add(multiple, step)
			k := new(big.Int).Quo(multiple, n)
			phi, remainder := new(big.Int).QuoRem(multiple, k.Add(k.Abs(k), one), new(big.Int))
			sum := new(big.Int).Sub(new(big.Int).Add(n, one), phi) // p+q
			square := new(big.Int).Sub(new(big.Int).Mul(sum, sum), new(big.Int).Lsh(n, 2))
			if remainder.Sign() != 0 || square.Sign() <= 0 || sum.BitLen() > n.BitLen()*3/4 {
				continue
			}
			p := new(big.Int).Rsh(square.Add(sum, square.Sqrt(square)), 1)
			if q := new(big.Int).Sub(sum, p); new(big.Int).Mul(p, q).Cmp(n) == 0 {
				return NewPrivateKey(&rsa.PrivateKey{PublicKey: rsa.PublicKey{N: n, E: e}, D: d, Primes: []*big.Int{p, q}})
			}
		}
	}
	return nil, fmt.Errorf("the %s file has no usual public exponent; convert it to PEM", rsaBarePrivateTag)
}

// Marshal encodes k as a Handle.Net private key file, not encrypted.
func (k *PrivateKey) Marshal() []byte { return k.appendKey(codec.U32(nil, schemePlain)) }

// MarshalEncrypted encodes k as a Handle.Net private key file under AES.
func (k *PrivateKey) MarshalEncrypted(passphrase []byte) ([]byte, error) {
	const bits = 128
	salt, iv := randomBytes(16), randomBytes(aes.BlockSize)
	key, err := deriveKey(passphrase, salt, MaxRounds, bits, MaxRounds)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	b := codec.U32(codec.U32(codec.Str(codec.U32(nil, schemeAES), salt), MaxRounds), bits)
	return codec.Str(codec.Str(b, iv), padded.Encrypt(block, iv, k.appendKey(nil))), nil
}

func (k *PrivateKey) appendKey(b []byte) []byte {
	if r := k.rsa; r != nil {
		return codec.Ints(codec.Str(b, rsaPrivateTag), r.N, big.NewInt(int64(r.E)), r.D,
			r.Primes[0], r.Primes[1], r.Precomputed.Dp, r.Precomputed.Dq, r.Precomputed.Qinv)
	}
	return codec.Ints(codec.Str(b, dsaPrivateTag), k.dsa.X, k.dsa.P, k.dsa.Q, k.dsa.G)
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}
