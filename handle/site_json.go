package handle

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
)

type siteJSON struct {
	Version         int             `json:"version"`
	ProtocolVersion string          `json:"protocolVersion"`
	Serial          uint16          `json:"serialNumber"`
	Primary         bool            `json:"primarySite"`
	MultiPrimary    bool            `json:"multiPrimary"`
	HashBy          *HashOption     `json:"hashOption,omitempty"`
	HashFilter      string          `json:"hashFilter,omitempty"`
	Attributes      []SiteAttribute `json:"attributes"`
	Servers         []serverJSON    `json:"servers"`
}

type serverJSON struct {
	ID         uint32      `json:"serverId"`
	Address    string      `json:"address"`
	PublicKey  dataJSON    `json:"publicKey"`
	Interfaces []Interface `json:"interfaces"`
}

// MarshalJSON writes s as a siteinfo.json.
func (s Site) MarshalJSON() ([]byte, error) {
	out := siteJSON{
		Version: siteFormat, ProtocolVersion: fmt.Sprintf("%d.%d", s.Major, s.Minor), Serial: s.Serial,
		Primary: s.Primary, MultiPrimary: s.MultiPrimary, HashFilter: s.HashFilter,
		Attributes: append([]SiteAttribute{}, s.Attributes...),
	}
	if s.HashBy != HashWhole {
		out.HashBy = &s.HashBy
	}
	for _, server := range s.Servers {
		key := formatData(Value{Type: TypePublicKey, Data: server.PublicKey})
		out.Servers = append(out.Servers, serverJSON{server.ID, server.Address.String(), key, append([]Interface{}, server.Interfaces...)})
	}
	return json.Marshal(out)
}

// UnmarshalJSON reads a siteinfo.json.
func (s *Site) UnmarshalJSON(data []byte) error {
	in := siteJSON{ProtocolVersion: "2.1"}
	if err := json.Unmarshal(data, &in); err != nil {
		return err
	}
	*s = Site{Serial: in.Serial, Primary: in.Primary, MultiPrimary: in.MultiPrimary, HashBy: HashWhole, HashFilter: in.HashFilter, Attributes: in.Attributes}
	if _, err := fmt.Sscanf(in.ProtocolVersion, "%d.%d", &s.Major, &s.Minor); err != nil {
		return fmt.Errorf("protocolVersion %q must look like 2.11", in.ProtocolVersion)
	}
	if in.HashBy != nil {
		s.HashBy = *in.HashBy
	}
	for _, server := range in.Servers {
		address, err := netip.ParseAddr(strings.TrimSpace(server.Address))
		if err != nil {
			return fmt.Errorf("server %d: %q is not an IP address", server.ID, server.Address)
		}
		key, err := server.PublicKey.bytes()
		if err != nil {
			return fmt.Errorf("server %d: publicKey: %w", server.ID, err)
		}
		s.Servers = append(s.Servers, Server{server.ID, address.Unmap(), key, server.Interfaces})
	}
	if len(s.Servers) == 0 {
		return errNoServers
	}
	return nil
}
