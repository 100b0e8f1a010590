package dop

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
)

// ServerInfo says how to reach one server of a repository.
type ServerInfo struct {
	ID      string // tells it from the repository's other servers
	Label   string
	Host    string
	Port    int
	TLSPort int // 0 if it has no TLS
	// PublicKey checks the server's answers to challenges, in the encoding of
	// HS_PUBKEY. Without one, the keys of the repository's handle do.
	PublicKey []byte
}

// Address returns the host and port of the server.
func (s ServerInfo) Address() string { return net.JoinHostPort(s.Host, strconv.Itoa(s.Port)) }

type serverXML struct {
	ID        string `xml:"id"`
	Label     string `xml:"label,omitempty"`
	PublicKey string `xml:"publickey,omitempty"`
	Host      string `xml:"hostaddress"`
	Port      int    `xml:"port"`
	TLSPort   int    `xml:"ssl-port,omitempty"`
	Protocol  string `xml:"protocol"`
}

type serverInfoXML struct {
	XMLName xml.Name
	Servers []serverXML `xml:"server"`
}

// EncodeServerInfo returns the data of a CNRI.OBJECT_SERVER_INFO value.
func EncodeServerInfo(servers []ServerInfo) []byte {
	doc := serverInfoXML{XMLName: xml.Name{Local: "serverinfo"}}
	for _, s := range servers {
		key := strings.ToUpper(hex.EncodeToString(s.PublicKey))
		doc.Servers = append(doc.Servers, serverXML{s.ID, s.Label, key, s.Host, s.Port, s.TLSPort, "DOP"})
	}
	data, _ := xml.Marshal(doc) // strings and integers always encode
	return data
}

// ParseServerInfo returns the DOP servers that a CNRI.OBJECT_SERVER_INFO value lists, in its order.
func ParseServerInfo(data []byte) ([]ServerInfo, error) {
	const defaultPort = 9901 // what CNRI's client assumes
	decoder := xml.NewDecoder(bytes.NewReader(data))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // handle values are UTF-8, whatever they declare
	var doc serverInfoXML
	if err := xml.NewTokenDecoder(lowerCaseTags{decoder}).Decode(&doc); err != nil {
		return nil, fmt.Errorf("read server information: %w", err)
	}
	var servers []ServerInfo
	for _, s := range doc.Servers {
		if protocol := strings.TrimSpace(s.Protocol); protocol != "" && !strings.EqualFold(protocol, "DOP") {
			continue
		}
		server := ServerInfo{
			ID: strings.TrimSpace(s.ID), Label: strings.TrimSpace(s.Label), Host: strings.TrimSpace(s.Host),
			Port: cmp.Or(s.Port, defaultPort), TLSPort: max(s.TLSPort, 0),
		}
		if server.Host == "" || server.Port < 0 || server.Port > 65535 || server.TLSPort > 65535 {
			return nil, fmt.Errorf("read server information: server %q needs a hostaddress, and ports up to 65535", server.ID)
		}
		if key := strings.Join(strings.Fields(s.PublicKey), ""); key != "" {
			var err error
			if server.PublicKey, err = hex.DecodeString(key); err != nil {
				return nil, fmt.Errorf("read server information: the publickey of server %q: %w", server.ID, err)
			}
		}
		servers = append(servers, server)
	}
	if len(servers) == 0 {
		return nil, errors.New("the server information lists no DOP server")
	}
	return servers, nil
}

// lowerCaseTags makes tags match without case, as they do in CNRI's client.
type lowerCaseTags struct{ *xml.Decoder }

func (d lowerCaseTags) Token() (xml.Token, error) {
	token, err := d.Decoder.Token()
	switch tag := token.(type) {
	case xml.StartElement:
		tag.Name.Local = strings.ToLower(tag.Name.Local)
		return tag, err
	case xml.EndElement:
		tag.Name.Local = strings.ToLower(tag.Name.Local)
		return tag, err
	}
	return token, err
}
