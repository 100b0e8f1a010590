package dop

import (
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Pair is one key and its value.
type Pair struct{ Key, Value string }

// Pairs is the body of a message, in order. Keys are looked up without case,
// and the last duplicate wins. A typed look-up of a malformed value returns an
// [ErrBadRequest] that names the key.
type Pairs []Pair

// NewPairs pairs up its arguments: key, value, key, value.
func NewPairs(keysAndValues ...string) Pairs {
	if len(keysAndValues)%2 != 0 {
		panic("dop: a key has no value")
	}
	p := make(Pairs, len(keysAndValues)/2)
	for i := range p {
		p[i] = Pair{keysAndValues[2*i], keysAndValues[2*i+1]}
	}
	return p
}

// Lookup returns the value of key, and whether it is present.
func (p Pairs) Lookup(key string) (string, bool) {
	for i := len(p) - 1; i >= 0; i-- {
		if len(p[i].Key) == len(key) && strings.EqualFold(p[i].Key, key) {
			return p[i].Value, true
		}
	}
	return "", false
}

// Get returns the value of key, or "".
func (p Pairs) Get(key string) string {
	value, _ := p.Lookup(key)
	return value
}

// Int returns the integer under key, or fallback if it is absent or empty.
func (p Pairs) Int(key string, fallback int64) (int64, error) {
	value := p.Get(key)
	if value == "" {
		return fallback, nil
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil {
		return fallback, Errorf(ErrBadRequest, "%s must be a whole number, not %.40q", key, value)
	}
	return n, nil
}

// Bool returns the boolean under key, or fallback if it is absent or empty.
func (p Pairs) Bool(key string, fallback bool) (bool, error) {
	switch value := p.Get(key); strings.ToLower(value) {
	case "":
		return fallback, nil
	case "1", "true", "yes":
		return true, nil
	case "0", "false", "no":
		return false, nil
	default:
		return fallback, Errorf(ErrBadRequest, "%s must be 1 or 0, not %.40q", key, value)
	}
}

// Bytes returns the bytes written in hex under key; none if it is absent.
func (p Pairs) Bytes(key string) ([]byte, error) {
	data, err := hex.DecodeString(p.Get(key))
	if err != nil {
		return nil, Errorf(ErrBadRequest, "%s must be hexadecimal", key)
	}
	return data, nil
}

// Array returns the comma-separated list under key; nil if it is absent or empty.
func (p Pairs) Array(key string) []string {
	value := p.Get(key)
	if value == "" {
		return nil
	}
	var items []string
	var item []byte
	for i := 0; i < len(value); i++ {
		switch {
		case value[i] == ',':
			items, item = append(items, string(item)), item[:0]
		case value[i] == '\\' && i+1 < len(value):
			i++
			item = append(item, unescapeInArray(value[i]))
		default:
			item = append(item, value[i])
		}
	}
	return append(items, string(item))
}

// unescapeInArray knows the letters that CNRI's software writes for control characters.
func unescapeInArray(b byte) byte {
	if i := strings.IndexByte("nrt", b); i >= 0 {
		return "\n\r\t"[i]
	}
	return b
}

// Sub returns the sub-message whose keys start with name and a dot. Its keys keep their case.
func (p Pairs) Sub(name string) Pairs {
	var sub Pairs
	for i, pair := range p {
		if n := len(name); len(pair.Key) > n && pair.Key[n] == '.' && strings.EqualFold(pair.Key[:n], name) {
			if sub == nil {
				sub = make(Pairs, 0, len(p)-i)
			}
			sub = append(sub, Pair{pair.Key[n+1:], pair.Value})
		}
	}
	return sub
}

// Map returns the pairs by exact key, as attributes need: p.Sub("att").Map().
func (p Pairs) Map() map[string]string {
	m := make(map[string]string, len(p))
	for _, pair := range p {
		m[pair.Key] = pair.Value
	}
	return m
}

// Add appends a pair.
func (p *Pairs) Add(key, value string) { *p = append(*p, Pair{key, value}) }

// AddInt appends an integer.
func (p *Pairs) AddInt(key string, n int64) { p.Add(key, strconv.FormatInt(n, 10)) }

// AddBool appends a boolean, as 1 or 0.
func (p *Pairs) AddBool(key string, b bool) {
	if b {
		p.Add(key, "1")
	} else {
		p.Add(key, "0")
	}
}

// AddBytes appends bytes, in hex.
func (p *Pairs) AddBytes(key string, data []byte) {
	p.Add(key, strings.ToUpper(hex.EncodeToString(data)))
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// AddArray appends a comma-separated list.
func (p *Pairs) AddArray(key string, items []string) {
	escaped := make([]string, len(items))
	for i, item := range items {
		escaped[i] = arrayEscaper.Replace(item)
	}
	p.Add(key, strings.Join(escaped, ","))
}

// AddSub appends a sub-message.
func (p *Pairs) AddSub(name string, sub Pairs) {
	for _, pair := range sub {
		p.Add(name+"."+pair.Key, pair.Value)
	}
}

// AddMap appends a sub-message made of m, in key order.
func (p *Pairs) AddMap(name string, m map[string]string) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		p.Add(name+"."+key, m[key])
	}
}
