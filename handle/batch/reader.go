// Package batch reads Handle.Net's batch files, and carries them out.
package batch

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
)

// Kind is the word that starts a command.
type Kind string

// The commands. SESSIONSETUP is read and dropped, since a session is always used.
const (
	Authenticate Kind = "AUTHENTICATE"
	Create       Kind = "CREATE"
	Add          Kind = "ADD"
	Modify       Kind = "MODIFY"
	Remove       Kind = "REMOVE"
	Delete       Kind = "DELETE"
	Home         Kind = "HOME"
	Unhome       Kind = "UNHOME"

	sessionSetup Kind = "SESSIONSETUP"
)

var kinds = []Kind{Authenticate, Create, Add, Modify, Remove, Delete, Home, Unhome, sessionSetup}

// Command is one step of a batch file. A HOME or UNHOME block gives one for each prefix.
type Command struct {
	Line   int
	Kind   Kind
	Handle string

	Values      []handle.Value       // for Create, Add and Modify
	Indexes     []uint32             // for Remove
	Server      resolver.Endpoint    // for Home and Unhome
	Credentials resolver.Credentials // for Authenticate
}

// Reader reads commands one by one, in bounded memory.
type Reader struct {
	lines    *lines
	readFile func(path string) ([]byte, error)
	homing   *Command // the HOME or UNHOME block that is open; Handle is its latest prefix
}

// NewReader reads UTF-8 or UTF-16 from r. readFile fetches the keys and data that the batch names.
func NewReader(r io.Reader, readFile func(path string) ([]byte, error)) *Reader {
	return &Reader{lines: newLines(r), readFile: readFile}
}

// Next returns the next command, or io.EOF. Any other error names its line, and ends the reading.
func (r *Reader) Next() (Command, error) {
	for {
		c, err := r.read()
		switch {
		case errors.Is(err, io.EOF):
			return Command{}, io.EOF
		case err != nil:
			return Command{}, fmt.Errorf("line %d: %w", r.lines.number, err)
		case c.Handle != "":
			return c, nil
		}
	}
}

func cutKind(line string) (kind Kind, argument string, known bool) {
	word, argument := cutWord(line)
	kind = Kind(strings.ToUpper(word))
	return kind, argument, slices.Contains(kinds, kind)
}

// read returns a Command without a Handle for lines that ask for nothing yet.
func (r *Reader) read() (c Command, err error) {
	if r.homing != nil {
		return r.readPrefix()
	}
	line, err := r.lines.next()
	if line == "" {
		return c, err
	}
	kind, argument, _ := cutKind(line)
	c = Command{Line: r.lines.number, Kind: kind}
	switch kind {
	case Authenticate:
		c.Credentials, err = r.readCredentials(argument)
		c.Handle = c.Credentials.ID.Handle
	case Create, Add, Modify:
		if c.Handle, err = handle.ParseName(argument); err == nil {
			err = r.readValues(&c)
		}
	case Delete:
		c.Handle, err = handle.ParseName(argument)
	case Remove:
		c.Indexes, c.Handle, err = parseRemoval(argument)
	case Home, Unhome:
		c.Server, err = parseServer(argument)
		r.homing = new(c)
	case sessionSetup:
		err = r.skipSessionSetup()
	default:
		// The line is not quoted: it may be a secret that has slipped out of place.
		if err = fmt.Errorf("this is not a command; they are %v", kinds); '0' <= line[0] && line[0] <= '9' {
			err = errors.New("a value must follow CREATE, ADD or MODIFY, with no empty line between")
		}
	}
	return c, err
}

// inBlock returns the next line of a block, or "" at its end: an empty line, or a command.
func (r *Reader) inBlock() (string, error) {
	line, err := r.lines.next()
	if errors.Is(err, io.EOF) {
		return "", nil
	}
	if _, _, isCommand := cutKind(line); isCommand {
		r.lines.again = true
		return "", nil
	}
	return line, err
}

func (r *Reader) readValues(c *Command) error {
	seen, size := map[uint32]int{}, 0
	for {
		line, err := r.inBlock()
		if err != nil {
			return err
		}
		if line == "" {
			break
		}
		v, err := parseValue(line, r.readFile)
		if err != nil {
			return err
		}
		if first, twice := seen[v.Index]; twice {
			return fmt.Errorf("index %d is already used on line %d", v.Index, first)
		}
		if size += v.Size(); size > maxBytes {
			return fmt.Errorf("the values of one command are over the limit of %d bytes", maxBytes)
		}
		seen[v.Index], c.Values = r.lines.number, append(c.Values, v)
	}
	if len(c.Values) == 0 {
		r.lines.number = c.Line
		return fmt.Errorf("%s needs values on the lines right below it", c.Kind)
	}
	return nil
}

func (r *Reader) readPrefix() (Command, error) {
	block := r.homing
	line, err := r.inBlock()
	if line == "" {
		if r.homing = nil; err == nil && block.Handle == "" {
			r.lines.number = block.Line
			err = fmt.Errorf("%s needs 0.NA/PREFIX on the lines right below it", block.Kind)
		}
		return Command{}, err
	}
	prefix, isPrefix := handle.CutPrefixHandle(line)
	if !isPrefix || strings.Contains(prefix, "/") || handle.CheckName(line) != nil {
		return Command{}, fmt.Errorf("%.60q is not of the form 0.NA/PREFIX", line)
	}
	block.Line, block.Handle = r.lines.number, line
	return *block, nil
}

func (r *Reader) readCredentials(argument string) (who resolver.Credentials, err error) {
	method, identity, _ := strings.Cut(argument, ":")
	method = strings.ToUpper(strings.TrimSpace(method))
	if method != "SECKEY" && method != "PUBKEY" {
		return who, errors.New("AUTHENTICATE takes SECKEY:INDEX:HANDLE or PUBKEY:INDEX:HANDLE")
	}
	if who.ID, err = parseRef(identity); err != nil {
		return who, err
	}
	line, err := r.lines.raw()
	if err != nil && !errors.Is(err, io.EOF) {
		return who, err
	}
	// Taken for the secret, a command would be dropped in silence.
	if _, argument, isCommand := cutKind(line); line == "" || isCommand && strings.Contains(argument, "/") {
		return who, errors.New("the secret, or the key's file, must be on the line right below AUTHENTICATE")
	}
	if method == "SECKEY" {
		who.Secret = []byte(line)
		return who, nil
	}
	path, passphrase, _ := strings.Cut(line, "|")
	file, err := r.readFile(unquote(path))
	if err != nil {
		return who, err
	}
	if who.Key, err = handle.ParsePrivateKey(file, []byte(strings.TrimSpace(passphrase))); errors.Is(err, handle.ErrPassphrase) {
		err = fmt.Errorf("%w; write FILE|PASSPHRASE", err)
	}
	return who, err
}

func (r *Reader) skipSessionSetup() error {
	known := []string{"USESESSION", "OPTIONS", "TIMEOUT", "PUBEXNGKEYFILE", "PUBEXNGKEYREF", "PRIVEXNGKEYFILE", "PASSPHRASE"}
	for {
		line, err := r.inBlock()
		if line == "" {
			return err
		}
		if name, _, _ := strings.Cut(line, ":"); !slices.Contains(known, strings.ToUpper(strings.TrimSpace(name))) {
			return fmt.Errorf("this is not a line of SESSIONSETUP; they are %v, each with a colon", known)
		}
	}
}

func parseRemoval(argument string) (indexes []uint32, name string, err error) {
	list, name, found := strings.Cut(argument, ":")
	if !found {
		return nil, "", errors.New("REMOVE takes INDEX,INDEX:HANDLE; DELETE removes a whole handle")
	}
	for text := range strings.SplitSeq(strings.TrimRight(list, ", "), ",") {
		index, err := parseNumber("index", text)
		if err != nil {
			return nil, "", err
		}
		indexes = append(indexes, index)
	}
	name, err = handle.ParseName(name)
	return indexes, name, err
}

func parseServer(argument string) (server resolver.Endpoint, err error) {
	address := strings.Join(strings.Fields(argument), "")
	colon := strings.LastIndexByte(address, ':')
	server.Address = address[:max(colon, 0)]
	host, port, _ := net.SplitHostPort(server.Address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || server.Protocol.UnmarshalText([]byte(address[colon+1:])) != nil {
		return server, fmt.Errorf("%.60q is not ADDRESS:PORT:PROTOCOL, such as 192.0.2.7:2641:TCP", argument)
	}
	return server, nil
}
