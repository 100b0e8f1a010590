package bench

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
)

// noise does not compress. Its length is a prime, so that no misplaced chunk or block goes unnoticed.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 262_147)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	return data
})

// pattern is the content of every element: noise, over and over. Reading
// yields it, and writing checks it, at the cost of a copy rather than a hash.
type pattern struct{ size, offset int64 }

func (p *pattern) next(most int) []byte {
	part := noise()[p.offset%int64(len(noise())):]
	part = part[:min(int64(len(part)), int64(most), p.size-p.offset)]
	p.offset += int64(len(part))
	return part
}

func (p *pattern) Read(buffer []byte) (int, error) {
	if p.offset == p.size {
		return 0, io.EOF
	}
	return copy(buffer, p.next(len(buffer))), nil
}

func (p *pattern) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0; {
		part := p.next(len(rest))
		if len(part) == 0 || !bytes.HasPrefix(rest, part) {
			return 0, fmt.Errorf("the element differs from what was stored, near byte %d", p.offset)
		}
		rest = rest[len(part):]
	}
	return len(data), nil
}

// checkContent reads an element, which must be the pattern of that size.
func checkContent(element io.WriterTo, size int64) error {
	n, err := element.WriteTo(&pattern{size: size})
	if err == nil && n != size {
		return fmt.Errorf("%d bytes came, of %d", n, size)
	}
	return err
}
