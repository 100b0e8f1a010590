package server

import (
	"context"
	"errors"
	"slices"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/local"
	"github.com/dorepo/dorepo/handle/wire"
)

// operation serves one opcode. run either responds or returns an error. If that
// has wire.CodeAuthNeeded, the client is challenged and run is called again with
// c.who set, so it must change nothing before it has authorised.
type operation struct {
	run  func(*Server, *call) error
	udp  bool // safe to repeat, and its response is short
	long bool // may outlast Limits.StallTimeout while it makes progress
}

// operations is every opcode but the answer to a challenge. One that continues
// as a raw stream calls startStream in place of respond.
var operations = map[wire.Opcode]operation{
	wire.OpResolve:      {run: (*Server).serveResolve, udp: true},
	wire.OpSiteInfo:     {run: (*Server).serveSiteInfo, udp: true},
	wire.OpVerify:       {run: (*Server).serveVerify, udp: true},
	wire.OpSessionSetup: {run: (*Server).serveSessionSetup, udp: true},
	wire.OpSessionEnd:   {run: (*Server).serveSessionEnd, udp: true},
	wire.OpCreate:       {run: (*Server).serveCreate},
	wire.OpDelete:       {run: (*Server).serveDelete},
	wire.OpAdd:          {run: (*Server).serveAdd},
	wire.OpRemove:       {run: (*Server).serveRemove},
	wire.OpModify:       {run: (*Server).serveModify},
	wire.OpHome:         {run: (*Server).serveHome},
	wire.OpUnhome:       {run: (*Server).serveHome},
	wire.OpList:         {run: (*Server).serveList, long: true},
	wire.OpListDerived:  {run: (*Server).serveListDerived},
	wire.OpListHomed:    {run: (*Server).serveListHomed},
	wire.OpFind:         {run: (*Server).serveFind, long: true},
	wire.OpTransactions: {run: (*Server).serveTransactions, long: true},
	wire.OpDump:         {run: (*Server).serveDump, long: true},
}

func (s *Server) dispatch(c *call) error {
	if c.request.Op == wire.OpAnswer {
		if err := s.takeAnswer(c); err != nil {
			return err
		}
	}
	op, known := operations[c.request.Op]
	if !known {
		return wire.Errorf(wire.CodeUnsupported, "opcode %d is not served", uint32(c.request.Op))
	}
	if c.via == handle.UDP && !op.udp {
		return wire.Errorf(wire.CodeUnsupported, "%v is not served over UDP; use TCP", c.request.Op)
	}
	if !c.inline && !op.long {
		var cancel context.CancelFunc
		c.ctx, cancel = context.WithTimeout(c.ctx, s.limits.StallTimeout)
		defer cancel()
	}
	err := op.run(s, c)
	if c.who.Handle == "" && wire.CodeOf(err) == wire.CodeAuthNeeded {
		return s.challenge(c)
	}
	return s.refer(c.request.Flags, err)
}

func (s *Server) serveResolve(c *call) error {
	q, err := wire.ParseQuery(c.request.Body)
	if err != nil {
		return err
	}
	flags := c.request.Flags
	values, err := s.resolveHere(c.ctx, c.who, q, flags)
	oldClient := c.head.Version < wire.V2Dot10 && wire.CodeOf(err) == wire.CodePrefixReferral // cannot follow one
	if oldClient || s.forwards(q, flags, err) {
		if c.inline {
			return errSlow
		}
		c.head.Flags &^= wire.Authoritative
		values, err = s.forward(c.ctx, q, flags, c.request.Recursion, err)
	}
	if err != nil {
		return err
	}
	if !flags.Has(wire.PublicOnly) && slices.ContainsFunc(values, local.Private) {
		if c.session == nil && flags.Has(wire.Encrypt) {
			return wire.Errorf(wire.CodeSessionFailed, "encryption needs a session")
		}
		if c.session != nil && c.head.Version >= wire.V2Dot8 {
			c.head.Flags |= wire.Encrypt
		}
	}
	return s.respond(c, wire.CodeSuccess, wire.AppendRecord(c.newBody(), q.Name, values))
}

func (s *Server) serveSiteInfo(c *call) error {
	return s.respond(c, wire.CodeSuccess, append(c.newBody(), s.Site().Marshal()...))
}

func (s *Server) serveVerify(c *call) error {
	v, err := wire.ParseVerification(c.request.Body)
	if err != nil {
		return err
	}
	values, err := local.Lookup(c.ctx, s.store, v.ID.Handle)
	if err != nil {
		return err
	}
	if handle.Select(values, nil, []string{handle.TypeSecretKey}) == nil {
		return s.respond(c, wire.CodeSuccess, append(c.newBody(), 0)) // the resolver might ask elsewhere, and be sent back here
	}
	valid := byte(1)
	s.turns.take(c.source, func() { err = s.opts.Resolver.VerifySecret(c.ctx, v.ID, v.Nonce, v.Digest, v.Proof) })
	if errors.Is(err, handle.ErrSignature) {
		valid = 0
	} else if err != nil {
		return err
	}
	return s.respond(c, wire.CodeSuccess, append(c.newBody(), valid))
}

func (s *Server) serveCreate(c *call) error {
	name, values, err := wire.ParseRecord(c.request.Body)
	if err != nil {
		return err
	}
	name, replaced, err := s.Create(c.ctx, c.who, name, values, c.request.Flags)
	if err != nil {
		return err
	}
	if c.head.Flags |= c.request.Flags & wire.Mint; replaced {
		c.head.Flags |= wire.Overwrite
	}
	return s.respond(c, wire.CodeSuccess, wire.AppendName(c.newBody(), name))
}

func (s *Server) serveDelete(c *call) error {
	name, err := wire.ParseName(c.request.Body)
	if err != nil {
		return err
	}
	return s.done(c, s.Delete(c.ctx, c.who, name))
}

func (s *Server) serveAdd(c *call) error {
	name, values, err := wire.ParseRecord(c.request.Body)
	if err != nil {
		return err
	}
	replaced, err := s.Add(c.ctx, c.who, name, values, c.request.Flags)
	if replaced {
		c.head.Flags |= wire.Overwrite
	}
	return s.done(c, err)
}

func (s *Server) serveModify(c *call) error {
	name, values, err := wire.ParseRecord(c.request.Body)
	if err != nil {
		return err
	}
	return s.done(c, s.Modify(c.ctx, c.who, name, values))
}

func (s *Server) serveRemove(c *call) error {
	name, indexes, err := wire.ParseRemoval(c.request.Body)
	if err != nil {
		return err
	}
	return s.done(c, s.Remove(c.ctx, c.who, name, indexes))
}

func (s *Server) serveHome(c *call) error {
	prefix, err := wire.ParseName(c.request.Body)
	if err != nil {
		return err
	}
	return s.done(c, s.SetHomed(c.ctx, c.who, prefix, c.request.Op == wire.OpHome))
}

// done responds with an empty success, unless there is an error to return.
func (s *Server) done(c *call, err error) error {
	if err != nil {
		return err
	}
	return s.respond(c, wire.CodeSuccess, c.newBody())
}

func (s *Server) serveList(c *call) error {
	prefix, err := wire.ParseName(c.request.Body)
	if err == nil {
		prefix, err = s.mayList(c.ctx, c.who, prefix)
	}
	if err != nil {
		return err
	}
	var held []string // so that the last message is not empty
	var sendErr error
	err = s.eachHandle(c.ctx, prefix, "", func(page []string) bool {
		held, sendErr = s.sendPages(c, append(held, page...))
		return sendErr == nil
	})
	return s.sendNames(c, held, errors.Join(err, sendErr))
}

func (s *Server) serveListDerived(c *call) error {
	prefix, err := wire.ParseName(c.request.Body)
	if err != nil {
		return err
	}
	names, err := s.Derived(c.ctx, c.who, prefix)
	return s.sendNames(c, names, err)
}

func (s *Server) serveListHomed(c *call) error {
	prefixes, err := s.Prefixes(c.ctx, c.who)
	names := make([]string, len(prefixes))
	for i, prefix := range prefixes {
		names[i] = handle.PrefixHandle(prefix)
	}
	return s.sendNames(c, names, err)
}

// namesPerMessage of the longest handles still fit a message.
const namesPerMessage = 100

// sendPages sends all but the last message's worth of names, which it returns.
func (s *Server) sendPages(c *call, names []string) (rest []string, err error) {
	c.head.Flags |= wire.Continued
	for ; len(names) > namesPerMessage && err == nil; names = names[namesPerMessage:] {
		err = s.respond(c, wire.CodeSuccess, wire.AppendNames(c.newBody(), names[:namesPerMessage]))
	}
	c.head.Flags &^= wire.Continued
	return names, err
}

// sendNames ends a listing, unless there is an error to return.
func (s *Server) sendNames(c *call, names []string, err error) error {
	if err == nil {
		names, err = s.sendPages(c, names)
	}
	if err != nil {
		return err
	}
	return s.respond(c, wire.CodeSuccess, wire.AppendNames(c.newBody(), names))
}
