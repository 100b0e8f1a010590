package wire

import "encoding/binary"

const (
	// DatagramBytes is the longest UDP datagram of the protocol.
	DatagramBytes = 512
	fragmentBytes = DatagramBytes - EnvelopeBytes
)

// AppendDatagrams cuts an encoded message into UDP datagrams, and appends them
// end to end. All but the last have DatagramBytes.
func AppendDatagrams(b, encoded []byte) []byte {
	envelope, payload := encoded[:EnvelopeBytes], encoded[EnvelopeBytes:]
	for sequence := uint32(0); len(payload) > 0; sequence++ {
		b = append(b, envelope...)
		binary.BigEndian.PutUint32(b[len(b)-8:], sequence)
		n := min(len(payload), fragmentBytes)
		b, payload = append(b, payload[:n]...), payload[n:]
	}
	return b
}

// Whole reports whether a datagram with this payload holds all of its message.
func (e Envelope) Whole(payload []byte) bool {
	return e.Sequence == 0 && int64(len(payload)) >= int64(e.Length)
}

// Assembly gathers the datagrams of one message, in any order.
type Assembly struct {
	payload []byte
	have    []bool
	missing int
}

// Add takes one datagram, whose envelope has passed Check. It returns the
// message's payload once complete, and ignores datagrams that do not fit.
func (a *Assembly) Add(e Envelope, fragment []byte) (payload []byte, complete bool) {
	if a.payload == nil {
		a.payload = make([]byte, e.Length)
		a.missing = (len(a.payload) + fragmentBytes - 1) / fragmentBytes
		a.have = make([]bool, a.missing)
	}
	if int(e.Length) != len(a.payload) || e.Sequence >= uint32(len(a.have)) || a.have[e.Sequence] {
		return nil, false
	}
	place := a.payload[int(e.Sequence)*fragmentBytes:]
	if len(fragment) != min(len(place), fragmentBytes) {
		return nil, false
	}
	copy(place, fragment)
	a.have[e.Sequence] = true
	if a.missing--; a.missing > 0 {
		return nil, false
	}
	return a.payload, true
}
