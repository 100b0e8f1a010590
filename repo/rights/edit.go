package rights

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// Everyone stands for every caller, or every operation, in an Edit.
const Everyone = "*"

// maxPassedRejections bounds the work of placing one grant.
const maxPassedRejections = 1000

// Edit changes what one caller may do, and keeps the other lines and comments
// of the file. A grant takes nothing from anyone, and a revocation gives nothing.
type Edit struct {
	Caller     string   // an identity, the name of a list, or Everyone
	Operations []string // IDs, or Everyone alone
	Case       handle.Case
	Lists      Lists
	// Creator says that the caller has rights that no line shows, so a revocation must be written out.
	Creator bool
	// Certified says that the caller can hold certificates. A revocation bars them, unless it only
	// takes back a grant that nobody else has. Lender says that somebody has it whom no line shows.
	Certified, Lender bool
	// Reserved has the operations that no wildcard grants. Ordinary has those
	// that stay when a part is revoked of what a wildcard gave to Everyone.
	Reserved, Ordinary []string
}

// Grant returns the rules with a line that accepts the operations. It goes
// ahead of any that deny the caller, but narrower rejections, such as of one
// element or of one member of a list, stay in force.
func (e Edit) Grant(data []byte) ([]byte, error) {
	file, err := e.read(data)
	if err != nil {
		return nil, err
	}
	file = e.withoutDenials(file)
	at := slices.IndexFunc(file, e.blocks)
	if at < 0 {
		at = len(file)
	}
	// Rejections in a row may be in any order, so the narrower ones can move ahead.
	for i := at; i < len(file) && file[i].rejects(); i++ {
		if !e.blocks(file[i]) {
			file[at], file[i] = file[i], file[at]
			at++
		}
	}
	passed, err := e.passed(file, at)
	if err != nil {
		return nil, err
	}
	// The caller's older grants are merged into the new one, unless they are exceptions to a rejection.
	head := slices.Concat(file[:at], passed)
	from := len(head)
	for from > 0 && (!head[from-1].rejects() || head[from-1].bar || !e.overlaps(head[from-1].operations)) {
		from--
	}
	granted := editedFile{e.format("accept", e.operations(), e.caller(), "*")}
	return slices.Concat(head[:from], e.withoutGrants(head[from:]), granted, e.withoutGrants(file[at:])).bytes(), nil
}

// Revoke returns the rules without the caller's own grants of the operations.
// If it would have them anyway, as one of a group, a first line rejects it.
func (e Edit) Revoke(data []byte) ([]byte, error) {
	file, err := e.read(data)
	if err != nil {
		return nil, err
	}
	grants := func(line editedLine) bool { return line.accept && e.overlaps(line.operations) }
	granted := slices.ContainsFunc(file, grants)
	file = e.without(file, editedLine.accepts, e.leftByRevoking)
	if e.Caller == Everyone {
		return file.bytes(), nil
	}
	lendable := e.Lender || e.Creator || !granted || slices.ContainsFunc(file, grants)
	if e.Certified && lendable && !slices.ContainsFunc(file, func(line editedLine) bool { return line.bar && e.isFor(line) && line.operations.everything() }) {
		file = e.without(file, editedLine.bars, e.unnamed).withFirst(e.format("reject", e.operations(), e.caller(), byCertificate))
	}
	if e.Creator || slices.ContainsFunc(file, e.admits) {
		file = e.without(file, editedLine.denies, e.unnamed).withFirst(e.format("reject", e.operations(), e.caller(), "*"))
	}
	return file.bytes(), nil
}

// Exempt returns the rules with a first line that grants the operations, if any rejects the caller by name.
func (e Edit) Exempt(data []byte) ([]byte, error) {
	file, err := e.read(data)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(file, func(line editedLine) bool {
		return line.rejects() && !line.bar && line.callers.match(e.Case.Key(e.Caller), e.Lists.identities) == byName
	}) {
		file = file.withFirst(e.format("accept", e.operations(), e.caller(), "*"))
	}
	return file.bytes(), nil
}

func (e Edit) caller() string {
	if e.Caller == Everyone {
		return Everyone
	}
	return escape(e.Caller)
}

func (e Edit) operations() string { return strings.Join(e.Operations, ",") }

func (e Edit) allOperations() bool { return slices.Contains(e.Operations, Everyone) }

// among returns those of the operations that a field covers.
func (e Edit) among(operations []string, f field) []string {
	return slices.DeleteFunc(slices.Clone(operations), func(o string) bool { return f.match(handle.Fold(o), e.Lists.operations) == unmatched })
}

func (e Edit) overlaps(operations field) bool {
	return e.allOperations() || len(e.among(e.Operations, operations)) > 0
}

// sample is the caller as a name to match.
func (e Edit) sample() string {
	if e.Caller == Everyone {
		return pattern{"", ""}.sample()
	}
	return e.Case.Key(e.Caller)
}

// members returns a sample of each member, if the caller is a list.
func (e Edit) members() (samples []string) {
	if l := e.Lists.identities[e.sample()]; l != nil {
		for name := range l.names {
			if e.Lists.identities[name] == nil {
				samples = append(samples, name)
			}
		}
		for _, p := range l.wildcards {
			samples = append(samples, p.sample())
		}
	}
	return samples
}

// admits reports whether a line gives any of the operations to the caller or, by a wildcard, to any of its members.
func (e Edit) admits(line editedLine) bool {
	if !line.accept || !e.overlaps(line.operations) {
		return false
	}
	wildcards := line.callers.wildcards()
	return line.callers.match(e.sample(), e.Lists.identities) != unmatched ||
		len(wildcards) > 0 && slices.ContainsFunc(e.members(), func(member string) bool { return wildcards.match(member, nil) != unmatched })
}

// covers reports whether a field speaks of the caller or, by wildcards, of all of its members.
func (e Edit) covers(callers field) bool {
	if callers.match(e.sample(), e.Lists.identities) != unmatched {
		return true
	}
	wildcards := callers.wildcards()
	if len(wildcards) == 0 {
		return false
	}
	members := e.members()
	return len(members) > 0 && !slices.ContainsFunc(members, func(member string) bool { return wildcards.match(member, nil) == unmatched })
}

// blocks reports whether a line would keep a grant that came after it from having effect.
func (e Edit) blocks(line editedLine) bool {
	return line.denies() && e.overlaps(line.operations) && e.covers(line.callers)
}

// passed returns copies of the narrower rejections that a grant at this place would go ahead of, as far as they concern it.
func (e Edit) passed(file editedFile, at int) (copies editedFile, err error) {
	granted, members, examined := e.format("accept", e.operations(), e.caller(), "*"), e.members(), 0
	for i := at; i < len(file); i++ {
		line := file[i]
		if !line.rejects() || line.bar || !e.overlaps(line.operations) || e.blocks(line) {
			continue
		}
		callers, texts := granted.callers, []string{e.caller()}
		if !e.covers(line.callers) {
			callers, texts = line.callers, alternatives(line.fields[1])
		}
		for j, caller := range callers {
			matches := func(member string) bool { return callers[j:j+1].match(member, e.Lists.identities) != unmatched }
			if granted.callers.match(caller.sample(), e.Lists.identities) == unmatched && !slices.ContainsFunc(members, matches) {
				continue
			}
			if examined++; examined > maxPassedRejections {
				return nil, fmt.Errorf("the grant would go ahead of more than the limit of %d rejections", maxPassedRejections)
			}
			if operations := e.stillRejected(file[:i], line, caller); operations != "" {
				copies = append(copies, e.format("reject", operations, texts[j], line.fields[2]))
			}
		}
	}
	return copies, nil
}

// stillRejected returns the granted operations that a line rejects, less those that an earlier one accepts from the caller.
func (e Edit) stillRejected(earlier editedFile, line editedLine, caller pattern) string {
	texts, operations := alternatives(line.fields[0]), line.operations
	if !e.allOperations() {
		texts, operations = e.among(e.Operations, line.operations), nil
		for _, text := range texts {
			operations = append(operations, pattern{handle.Fold(text)})
		}
	}
	var accepted field
	for _, other := range earlier {
		if other.accept && other.conditions == nil && other.callers.match(caller.sample(), e.Lists.identities) != unmatched {
			accepted = append(accepted, other.operations...)
		}
	}
	var rejected []string
	for i, operation := range operations {
		if accepted.match(operation.sample(), e.Lists.operations) == unmatched {
			rejected = append(rejected, texts[i])
		}
	}
	return strings.Join(rejected, ",")
}

// withoutDenials lifts the caller's own denials of what is granted.
func (e Edit) withoutDenials(file editedFile) editedFile {
	// A reserved operation is no part of "all", so it stays denied where another line would give it.
	reserved := slices.DeleteFunc(slices.Clone(e.Reserved), func(operation string) bool {
		return !slices.ContainsFunc(file, func(line editedLine) bool {
			return line.accept && line.operations.match(handle.Fold(operation), e.Lists.operations) == byName
		})
	})
	return e.without(file, func(line editedLine) bool { return line.denies() || line.bar }, func(p pattern, text string) []string {
		if e.allOperations() {
			return e.among(reserved, field{p})
		}
		return e.unnamed(p, text)
	})
}

// withoutGrants drops those of the caller's own grants that the new one includes.
func (e Edit) withoutGrants(file editedFile) editedFile {
	return e.without(file, func(line editedLine) bool { return line.accept && line.conditions == nil }, func(p pattern, text string) []string {
		if e.allOperations() && p.literal() && len(e.among(e.Reserved, field{p})) > 0 {
			return []string{text}
		}
		return e.unnamed(p, text)
	})
}

// unnamed leaves an alternative of a field of operations, unless the Edit names it.
func (e Edit) unnamed(p pattern, text string) []string {
	if e.allOperations() || p.literal() && slices.ContainsFunc(e.Operations, func(o string) bool { return handle.Fold(o) == p[0] }) {
		return nil
	}
	return []string{text}
}

func (e Edit) leftByRevoking(p pattern, text string) []string {
	if e.Caller != Everyone || e.allOperations() || !e.overlaps(field{p}) {
		return e.unnamed(p, text)
	}
	// No line can reject everyone without rejecting the named callers too, so a wider grant is spelled out.
	return slices.DeleteFunc(e.among(e.Ordinary, field{p}), func(o string) bool { return slices.Contains(e.Operations, o) })
}
