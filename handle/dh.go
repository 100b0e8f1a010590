package handle

import (
	"errors"
	"fmt"
	"math/big"
)

// The sizes of Diffie-Hellman group that a peer may choose by default.
const (
	MinDHBits = 512
	MaxDHBits = 8192
)

// DHGroup is a Diffie-Hellman modulus and generator.
type DHGroup struct{ P, G *big.Int }

// DefaultDHGroup returns the 2048-bit group 14 of RFC 3526.
func DefaultDHGroup() DHGroup {
	p, _ := new(big.Int).SetString("FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74"+
		"020BBEA63B139B22514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F1437"+
		"4FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED"+
		"EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3DC2007CB8A163BF05"+
		"98DA48361C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB"+
		"9ED529077096966D670C354E4ABC9804F1746C08CA18217C32905E462E36CE3B"+
		"E39E772C180E86039B2783A2EC07A28FB5C55DF06F4C52C9DE2BCBF695581718"+
		"3995497CEA956AE515D2261898FA051015728E5A8AACAA68FFFFFFFFFFFFFFFF", 16)
	return DHGroup{P: p, G: big.NewInt(2)}
}

// Check refuses a group that is malformed, or not of minBits to maxBits. Call
// it before using a group that a peer chose.
func (g DHGroup) Check(minBits, maxBits int) error {
	if bits := g.P.BitLen(); bits < minBits || bits > maxBits {
		return fmt.Errorf("the Diffie-Hellman group has %d bits; the limits are %d and %d", bits, minBits, maxBits)
	}
	if g.P.Bit(0) == 0 || !g.contains(g.G) {
		return errors.New("the Diffie-Hellman group is malformed")
	}
	return nil
}

// contains reports whether 1 < n < p-1; the ends would fix the shared secret.
func (g DHGroup) contains(n *big.Int) bool {
	one := big.NewInt(1)
	return n.Cmp(one) > 0 && n.Cmp(new(big.Int).Sub(g.P, one)) < 0
}

// DHKey is one side of a key exchange. Use it once: the arithmetic does not run
// in constant time.
type DHKey struct {
	Group DHGroup
	Y     *big.Int // the public value
	x     *big.Int
}

// GenerateKey picks a 320-bit exponent, which keeps even a large group cheap.
func (g DHGroup) GenerateKey() *DHKey {
	return g.NewKey(new(big.Int).SetBytes(randomBytes(40)))
}

// NewKey returns the key whose private exponent is x.
func (g DHGroup) NewKey(x *big.Int) *DHKey {
	return &DHKey{Group: g, Y: new(big.Int).Exp(g.G, x, g.P), x: x}
}

// Secret returns the shared secret, padded on the left to the length of the modulus.
func (k *DHKey) Secret(peer *big.Int) ([]byte, error) {
	if !k.Group.contains(peer) {
		return nil, errors.New("the peer's Diffie-Hellman value is outside the group")
	}
	secret := new(big.Int).Exp(peer, k.x, k.Group.P)
	return secret.FillBytes(make([]byte, (k.Group.P.BitLen()+7)/8)), nil
}
