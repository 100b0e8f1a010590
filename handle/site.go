package handle

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle/internal/codec"
)

// Site is the data of an HS_SITE value: servers that together hold all of a
// service's handles. As JSON it is a siteinfo.json.
type Site struct {
	Major, Minor uint8 // the highest protocol version spoken
	Serial       uint16
	Primary      bool
	MultiPrimary bool
	HashBy       HashOption
	HashFilter   string
	Attributes   []SiteAttribute
	Servers      []Server
}

// HashOption says which part of a handle chooses its server in a site.
type HashOption uint8

// The parts of a handle that can be hashed.
const (
	HashPrefix HashOption = iota
	HashSuffix
	HashWhole
)

// SiteAttribute describes a site; "desc" is the usual one.
type SiteAttribute struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Server is one member of a site.
type Server struct {
	ID         uint32
	Address    netip.Addr
	PublicKey  []byte // HS_PUBKEY data
	Interfaces []Interface
}

// Interface is a port of a server, and the kinds of request that it takes.
type Interface struct {
	Query    bool     `json:"query"`
	Admin    bool     `json:"admin"`
	Protocol Protocol `json:"protocol"`
	Port     uint16   `json:"port"`
}

// Protocol is the transport of an interface.
type Protocol uint8

// The transports, in the order in which clients try them.
const (
	UDP Protocol = iota
	TCP
	HTTP
	HTTPS
)

var protocolNames = []string{"UDP", "TCP", "HTTP", "HTTPS"}

func (p Protocol) String() string {
	if int(p) < len(protocolNames) {
		return protocolNames[p]
	}
	return fmt.Sprintf("protocol %d", uint8(p))
}

// MarshalText writes the protocol's name.
func (p Protocol) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads a protocol's name, in any case.
func (p *Protocol) UnmarshalText(text []byte) error {
	i := slices.Index(protocolNames, strings.ToUpper(string(text)))
	if i < 0 {
		return fmt.Errorf("unknown protocol %q: use UDP, TCP, HTTP or HTTPS", text)
	}
	*p = Protocol(i)
	return nil
}

// NewSite returns a primary site of one server. A port of 0 leaves that
// interface out; port is for UDP and TCP.
func NewSite(address netip.Addr, port, httpPort uint16, key *PublicKey) *Site {
	server := Server{ID: 1, Address: address.Unmap(), PublicKey: key.Marshal()}
	if port != 0 {
		server.Interfaces = []Interface{{true, true, TCP, port}, {true, false, UDP, port}}
	}
	if httpPort != 0 {
		server.Interfaces = append(server.Interfaces, Interface{true, true, HTTP, httpPort})
	}
	return &Site{Major: 2, Minor: 11, Serial: 1, Primary: true, HashBy: HashWhole, Servers: []Server{server}}
}

// ServerFor returns the server of s that holds name. A decoded site has at least one.
func (s *Site) ServerFor(name string) *Server {
	prefix, suffix, _ := strings.Cut(name, "/")
	switch s.HashBy {
	case HashPrefix:
		name = prefix
	case HashSuffix:
		name = suffix
	}
	upper := []byte(name)
	for i, c := range upper {
		if 'a' <= c && c <= 'z' {
			upper[i] -= 'a' - 'A'
		}
	}
	sum := md5.Sum(upper)
	hash := int64(int32(binary.BigEndian.Uint32(sum[12:])))
	return &s.Servers[max(hash, -hash)%int64(len(s.Servers))]
}

const (
	siteFormat       = 1
	sitePrimary      = 0x80
	siteMultiPrimary = 0x40
	interfaceAdmin   = 1
	interfaceQuery   = 2
)

var errNoServers = errors.New("the site lists no server")

// Marshal encodes s as HS_SITE data, which is also a siteinfo.bin.
func (s *Site) Marshal() []byte {
	b := codec.U16(append(codec.U16(nil, siteFormat), s.Major, s.Minor), s.Serial)
	b = append(b, flag(s.Primary, sitePrimary)|flag(s.MultiPrimary, siteMultiPrimary), byte(s.HashBy))
	b = codec.AppendList(codec.Str(b, s.HashFilter), s.Attributes, func(b []byte, a SiteAttribute) []byte {
		return codec.Str(codec.Str(b, a.Name), a.Value)
	})
	return codec.AppendList(b, s.Servers, appendServer)
}

func appendServer(b []byte, s Server) []byte {
	address := s.Address.As16()
	if s.Address.Unmap().Is4() {
		address[10], address[11] = 0, 0 // deployed clients skip the ::ffff: form
	}
	b = codec.Str(append(codec.U32(b, s.ID), address[:]...), s.PublicKey)
	return codec.AppendList(b, s.Interfaces, func(b []byte, i Interface) []byte {
		b = append(b, flag(i.Admin, interfaceAdmin)|flag(i.Query, interfaceQuery), byte(i.Protocol))
		return codec.U32(b, uint32(i.Port))
	})
}

// UnmarshalSite decodes HS_SITE data.
func UnmarshalSite(data []byte) (*Site, error) {
	r := codec.NewReader(bytes.Clone(data))
	r.U16()
	s := &Site{Major: r.U8(), Minor: r.U8(), Serial: r.U16()}
	mask := r.U8()
	s.Primary, s.MultiPrimary = mask&sitePrimary != 0, mask&siteMultiPrimary != 0
	s.HashBy, s.HashFilter = HashOption(r.U8()), r.Text()
	s.Attributes = codec.List(&r, 8, func(r *codec.Reader) SiteAttribute { return SiteAttribute{r.Text(), r.Text()} })
	s.Servers = codec.List(&r, 28, readServer)
	if err := r.Err(); err != nil {
		return nil, fmt.Errorf("read HS_SITE: %w", err)
	}
	if len(s.Servers) == 0 {
		return nil, errNoServers
	}
	return s, nil
}

func readServer(r *codec.Reader) Server {
	s := Server{ID: r.U32()}
	var address [16]byte
	copy(address[:], r.Fixed(16))
	s.Address = netip.AddrFrom16(address).Unmap()
	if [12]byte(address[:12]) == [12]byte{} && s.Address != netip.IPv6Loopback() {
		s.Address = netip.AddrFrom4([4]byte(address[12:]))
	}
	s.PublicKey = r.Bytes()
	s.Interfaces = codec.List(r, 6, func(r *codec.Reader) Interface {
		kind := r.U8()
		return Interface{kind&interfaceQuery != 0, kind&interfaceAdmin != 0, Protocol(r.U8()), uint16(r.U32())}
	})
	return s
}

// ParseSite reads the content of a siteinfo.json or a siteinfo.bin.
func ParseSite(file []byte) (*Site, error) {
	if len(file) > 1 && file[0] == 0 && file[1] <= siteFormat {
		return UnmarshalSite(file)
	}
	site := new(Site)
	if err := json.Unmarshal(codec.UTF8(file), site); err != nil {
		return nil, fmt.Errorf("read siteinfo.json: %w", err)
	}
	return site, nil
}

// IsSite reports whether v's data is laid out as an HS_SITE.
func (v Value) IsSite() bool {
	return v.Matches(nil, []string{TypeSite + ".", TypeDelegate})
}
