package dop

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"strings"
)

// Cipher names a cipher of the protocol's own encryption.
type Cipher string

// The ciphers that a server can pick.
const (
	CipherAuto   Cipher = "auto" // DESede below version 1.2, and AES from then on
	CipherAES    Cipher = "AES"
	CipherAES256 Cipher = "AES-256"
	CipherDESede Cipher = "DESede"
)

// parseCipher reads the name of a cipher, in any case. The empty name is [CipherAuto].
func parseCipher(name string) (Cipher, error) {
	if name == "" {
		return CipherAuto, nil
	}
	for _, c := range []Cipher{CipherAuto, CipherAES, CipherAES256, CipherDESede} {
		if strings.EqualFold(name, string(c)) {
			return c, nil
		}
	}
	return "", fmt.Errorf("unknown cipher %q: choose auto, AES, AES-256 or DESede", name)
}

// pairs returns how an authentication response announces the cipher.
func (c Cipher) pairs(minor int) Pairs {
	algorithm, size := "AES", "16"
	if c == CipherAES256 {
		size = "32"
	} else if c == CipherDESede || c == CipherAuto && minor < 2 {
		algorithm, size = "DESede", "24"
	}
	return NewPairs("cryptmacalg", "SHA1", "cryptmode", "ECB", "cryptpadding", "PKCS5Padding", "cryptalg", algorithm, "keysize", size)
}

// chunkCipher is ECB with PKCS#5 padding. No IV is ever exchanged, so no other mode can work.
type chunkCipher struct {
	block  cipher.Block
	digest crypto.Hash // version 1.0 puts one in every chunk
}

// newChunkCipher makes the cipher that an authentication response announces.
func newChunkCipher(announced Pairs, secret []byte, minor int) (*chunkCipher, error) {
	switch mode := strings.ToUpper(announced.Get("cryptmode")); mode {
	case "", "NONE", "ECB":
	default:
		return nil, Errorf(ErrCrypto, "cipher mode %.20q needs an IV, which DOP has no way to exchange; only ECB works", mode)
	}
	if padding := announced.Get("cryptpadding"); padding != "" && !strings.EqualFold(padding, "PKCS5Padding") {
		return nil, Errorf(ErrCrypto, "padding %.20q cannot carry chunks of every length; only PKCS5Padding works", padding)
	}
	newBlock, usualSize := des.NewTripleDESCipher, int64(24)
	switch algorithm := strings.ToUpper(announced.Get("cryptalg")); algorithm {
	case "", "DESEDE":
	case "AES":
		newBlock, usualSize = aes.NewCipher, 16
	default:
		return nil, Errorf(ErrCrypto, "unknown cipher %.20q", algorithm)
	}
	size, err := announced.Int("keysize", usualSize)
	if err != nil || size < 0 || size > int64(len(secret)) {
		return nil, Errorf(ErrCrypto, "keysize %.20q does not fit the shared secret", announced.Get("keysize"))
	}
	c := &chunkCipher{}
	if c.block, err = newBlock(secret[:size]); err != nil {
		return nil, Errorf(ErrCrypto, "%w", err)
	}
	if minor == 0 {
		if c.digest, err = legacyHash(announced.Get("cryptmacalg")); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// legacyHash reads the name of one of the two digests that the protocol knows.
func legacyHash(name string) (crypto.Hash, error) {
	switch strings.ToUpper(name) {
	case "", "SHA1", "SHA-1":
		return crypto.SHA1, nil
	case "MD5":
		return crypto.MD5, nil
	}
	return 0, Errorf(ErrCrypto, "unknown digest %.20q", name)
}

func (c *chunkCipher) Seal(data []byte) []byte {
	if c.digest != 0 {
		size := len(data)
		data = data[:size+4]
		copy(data[4:], data[:size])
		binary.BigEndian.PutUint32(data, uint32(size))
		data = c.appendDigest(data, data[4:])
	}
	size := c.block.BlockSize()
	padding := size - len(data)%size
	for range padding {
		data = append(data, byte(padding))
	}
	for rest := data; len(rest) > 0; rest = rest[size:] {
		c.block.Encrypt(rest, rest)
	}
	return data
}

var errDecrypt = &Error{Code: ErrCrypto, Message: "a chunk does not decrypt: it is damaged, or the two ends have different keys"}

func (c *chunkCipher) Open(data []byte) ([]byte, error) {
	size := c.block.BlockSize()
	if len(data) == 0 || len(data)%size != 0 {
		return nil, errDecrypt
	}
	for rest := data; len(rest) > 0; rest = rest[size:] {
		c.block.Decrypt(rest, rest)
	}
	padding := int(data[len(data)-1])
	if padding == 0 || padding > size {
		return nil, errDecrypt
	}
	for _, b := range data[len(data)-padding:] {
		if int(b) != padding {
			return nil, errDecrypt
		}
	}
	data = data[:len(data)-padding]
	if c.digest == 0 {
		return data, nil
	}
	end := len(data) - 4 - c.digest.Size()
	if end < 4 || int64(binary.BigEndian.Uint32(data)) != int64(end-4) ||
		subtle.ConstantTimeCompare(data[end:], c.appendDigest(nil, data[4:end])) != 1 {
		return nil, errDecrypt
	}
	return data[4:end], nil
}

// appendDigest appends the digest of data to b, after its length.
func (c *chunkCipher) appendDigest(b, data []byte) []byte {
	h := c.digest.New()
	h.Write(data)
	return h.Sum(binary.BigEndian.AppendUint32(b, uint32(h.Size())))
}
