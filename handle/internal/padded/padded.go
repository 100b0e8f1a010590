// Package padded runs a block cipher with PKCS#7 padding, in the two modes that
// Handle key files and sessions use: CBC, or ECB when there is no IV.
package padded

import (
	"bytes"
	"crypto/cipher"
	"errors"
	"slices"
)

// ErrDecrypt means a wrong key or damaged ciphertext. It does not say which.
var ErrDecrypt = errors.New("the data cannot be decrypted")

// Encrypt pads and encrypts a copy of plain.
func Encrypt(block cipher.Block, iv, plain []byte) []byte {
	size := block.BlockSize()
	pad := size - len(plain)%size
	out := slices.Concat(plain, bytes.Repeat([]byte{byte(pad)}, pad))
	if iv != nil {
		cipher.NewCBCEncrypter(block, iv).CryptBlocks(out, out)
		return out
	}
	for b := range slices.Chunk(out, size) {
		block.Encrypt(b, b)
	}
	return out
}

// Decrypt reverses Encrypt.
func Decrypt(block cipher.Block, iv, sealed []byte) ([]byte, error) {
	size := block.BlockSize()
	if len(sealed) == 0 || len(sealed)%size != 0 || iv != nil && len(iv) != size {
		return nil, ErrDecrypt
	}
	out := bytes.Clone(sealed)
	if iv != nil {
		cipher.NewCBCDecrypter(block, iv).CryptBlocks(out, out)
	} else {
		for b := range slices.Chunk(out, size) {
			block.Decrypt(b, b)
		}
	}
	pad := int(out[len(out)-1])
	if pad == 0 || pad > size || bytes.Count(out[len(out)-pad:], out[len(out)-1:]) != pad {
		return nil, ErrDecrypt
	}
	return out[:len(out)-pad], nil
}
