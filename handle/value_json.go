package handle

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

type valueJSON struct {
	Index       *indexJSON      `json:"index"`
	Type        string          `json:"type"`
	Data        dataJSON        `json:"data"`
	Permissions string          `json:"permissions,omitempty"`
	TTL         json.RawMessage `json:"ttl"`
	Timestamp   string          `json:"timestamp"`
	References  []Ref           `json:"references,omitempty"`
}

// MarshalJSON writes v as Handle.Net's JSON API does.
func (v Value) MarshalJSON() ([]byte, error) {
	out := valueJSON{
		Index: (*indexJSON)(&v.Index), Type: v.Type, Data: formatData(v),
		TTL: strconv.AppendUint(nil, uint64(v.TTL), 10), Timestamp: formatTime(v.Timestamp), References: v.References,
	}
	if v.Permissions != DefaultPermissions || v.Is(TypeSecretKey) { // which has another default
		out.Permissions = v.Permissions.String()
	}
	if v.AbsoluteTTL {
		out.TTL = strconv.AppendQuote(nil, formatTime(v.TTL))
	}
	return json.Marshal(out)
}

// UnmarshalJSON reads a value of the JSON API. What is left out is as in NewValue.
func (v *Value) UnmarshalJSON(data []byte) error {
	var in valueJSON
	if err := json.Unmarshal(data, &in); err != nil {
		return err
	}
	if in.Index == nil {
		return errors.New(`a value needs an "index"`)
	}
	if err := v.fromJSON(in); err != nil {
		return fmt.Errorf("value %d: %w", *in.Index, err)
	}
	return nil
}

func (v *Value) fromJSON(in valueJSON) error {
	data, err := in.Data.bytes()
	if err != nil {
		return err
	}
	*v = NewValue(uint32(*in.Index), in.Type, data)
	v.References = in.References
	if in.Permissions != "" {
		if v.Permissions, err = ParsePermissions(in.Permissions); err != nil {
			return err
		}
	}
	if in.Timestamp != "" {
		if v.Timestamp, err = parseTime(in.Timestamp); err != nil {
			return err
		}
	}
	ttl := strings.Trim(string(in.TTL), `"`)
	if seconds, err := parseWhole(in.TTL); err == nil {
		v.TTL = uint32(seconds)
	} else if ttl != "" && ttl != "null" {
		v.AbsoluteTTL = true
		if v.TTL, err = parseTime(ttl); err != nil {
			return fmt.Errorf("ttl %s is neither seconds nor a time", in.TTL)
		}
	}
	return nil
}

// parseWhole reads a whole number, also as "4" or 4.0.
func parseWhole(raw []byte) (uint64, error) {
	return strconv.ParseUint(strings.TrimSuffix(strings.Trim(string(raw), `"`), ".0"), 10, 32)
}

func formatTime(unix uint32) string { return time.Unix(int64(unix), 0).UTC().Format(time.RFC3339) }

func parseTime(s string) (uint32, error) {
	iso := strings.Replace(s, " ", "T", 1)
	t, err := time.Parse(time.RFC3339, iso)
	if err != nil {
		t, err = time.Parse("2006-01-02T15:04:05Z0700", iso)
	}
	if err != nil || t.Unix() < 0 || t.Unix() > math.MaxUint32 {
		return 0, fmt.Errorf("%q is not a time such as 2030-01-31T12:00:00Z", s)
	}
	return uint32(t.Unix()), nil
}

// indexJSON is a number that may arrive in quotes.
type indexJSON uint32

func (i *indexJSON) UnmarshalJSON(data []byte) error {
	n, err := parseWhole(data)
	if err != nil {
		return fmt.Errorf("%s is not an index", data)
	}
	*i = indexJSON(n)
	return nil
}

type refJSON struct {
	Handle string    `json:"handle"`
	Index  indexJSON `json:"index"`
}

// MarshalJSON writes {"handle", "index"}.
func (r Ref) MarshalJSON() ([]byte, error) {
	return json.Marshal(refJSON{r.Handle, indexJSON(r.Index)})
}

// UnmarshalJSON reads {"handle", "index"}.
func (r *Ref) UnmarshalJSON(data []byte) error {
	var in refJSON
	err := json.Unmarshal(data, &in)
	*r = Ref{in.Handle, uint32(in.Index)}
	return err
}

type adminJSON struct {
	refJSON
	Rights string `json:"permissions"`
	Legacy bool   `json:"legacyByteLength,omitempty"` // two spare bytes follow, as in old records
}

// dataJSON is a value's data in one of the API's formats.
type dataJSON struct {
	Format string          `json:"format"`
	Value  json.RawMessage `json:"value"`
}

func (d *dataJSON) UnmarshalJSON(data []byte) error {
	if bytes.HasPrefix(data, []byte(`"`)) || isLiteral(data) {
		*d = dataJSON{"string", bytes.Clone(data)}
		return nil
	}
	type fields dataJSON
	return json.Unmarshal(data, (*fields)(d))
}

// isLiteral reports whether a JSON value is a number or a boolean, which stands for its own text.
func isLiteral(raw []byte) bool {
	return len(raw) > 0 && strings.IndexByte("-0123456789tf", raw[0]) >= 0
}

// formatData picks the most readable format that gives the same bytes back.
func formatData(v Value) dataJSON {
	if d, ok := formatStructured(v); ok {
		if back, err := d.bytes(); err == nil && bytes.Equal(back, v.Data) {
			return d
		}
	}
	binary := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	if utf8.Valid(v.Data) && !bytes.ContainsFunc(v.Data, binary) {
		d, _ := newData("string", string(v.Data))
		return d
	}
	d, _ := newData("base64", v.Data)
	return d
}

func formatStructured(v Value) (dataJSON, bool) {
	switch {
	case v.Is(TypeAdmin):
		if a, err := UnmarshalAdmin(v.Data); err == nil {
			ref := refJSON{a.Ref.Handle, indexJSON(a.Ref.Index)}
			return newData("admin", adminJSON{ref, fmt.Sprintf("%012b", a.Rights), len(v.Data) > len(a.Marshal())})
		}
	case v.Is(TypeVList), v.Is(TypePrimary):
		if members, err := UnmarshalVList(v.Data); err == nil {
			return newData("vlist", append([]Ref{}, members...))
		}
	case v.Is(TypePublicKey):
		if key, err := UnmarshalPublicKey(v.Data); err == nil {
			return newData("key", key.jwk())
		}
	case v.IsSite():
		if site, err := UnmarshalSite(v.Data); err == nil {
			return newData("site", site)
		}
	}
	return dataJSON{}, false
}

func newData[T any](format string, value T) (dataJSON, bool) {
	raw, err := json.Marshal(value)
	return dataJSON{format, raw}, err == nil
}

func (d dataJSON) bytes() ([]byte, error) {
	switch Fold(d.Format) {
	case "":
		if d.Value != nil {
			return nil, errors.New(`the data needs a "format"`)
		}
		return nil, nil
	case "string":
		if isLiteral(d.Value) {
			return d.Value, nil
		}
		return convert(d, func(s string) ([]byte, error) { return []byte(s), nil })
	case "base64":
		return convert(d, decodeBase64)
	case "hex":
		return convert(d, hex.DecodeString)
	case "admin":
		return convert(d, adminJSON.bytes)
	case "vlist":
		return convert(d, func(members []Ref) ([]byte, error) { return MarshalVList(members), nil })
	case "site":
		return convert(d, func(s Site) ([]byte, error) { return s.Marshal(), nil })
	case "key":
		return convert(d, jwk.bytes)
	}
	return nil, fmt.Errorf("unknown data format %q: use string, base64, hex, admin, vlist, site or key", d.Format)
}

func convert[T any](d dataJSON, encode func(T) ([]byte, error)) (data []byte, err error) {
	var value T
	if err = json.Unmarshal(d.Value, &value); err == nil {
		data, err = encode(value)
	}
	if err != nil {
		return nil, fmt.Errorf("%s data: %w", d.Format, err)
	}
	return data, nil
}

func (a adminJSON) bytes() ([]byte, error) {
	rights, err := strconv.ParseUint(a.Rights, 2, 16)
	if err != nil {
		return nil, fmt.Errorf("permissions %q must be twelve digits, each 0 or 1", a.Rights)
	}
	data := Admin{Ref{a.Handle, uint32(a.Index)}, Rights(rights)}.Marshal()
	if a.Legacy {
		data = append(data, 0, 0)
	}
	return data, nil
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_", "=", "")

// decodeBase64 accepts both alphabets, with or without padding.
func decodeBase64(s string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(s))
}
