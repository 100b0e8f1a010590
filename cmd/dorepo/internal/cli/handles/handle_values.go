package handles

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/batch"
)

const valueHelp = `Most values are text. HS_ADMIN is INDEX:HANDLE for every right, or
INDEX:RIGHTS:HANDLE as in a batch file; HS_VLIST is INDEX:HANDLE;INDEX:HANDLE.
HS_PUBKEY (Handle.Net's format or PEM) and HS_SITE (siteinfo) come from --file.`

// valueFlags are the ways to give values, besides the arguments.
type valueFlags struct {
	flags       *pflag.FlagSet
	files       []string
	jsonFile    string
	ttl         uint32
	permissions string
}

// draftValue is a value as it was given. Its Index is 0 if that was left out.
type draftValue struct {
	handle.Value
	complete bool // it has its own TTL and permissions
}

func bindValueFlags(cmd *cobra.Command) *valueFlags {
	f := &valueFlags{flags: cmd.Flags()}
	f.flags.StringArrayVar(&f.files, "file", nil, "a value from a file, as `[INDEX:]TYPE=PATH`; repeatable")
	f.flags.StringVar(&f.jsonFile, "values", "", "values from a JSON `file`, as \"resolve --json\" prints them")
	f.flags.Uint32Var(&f.ttl, "ttl", handle.DefaultTTL, "`seconds` for which the values may be cached")
	f.flags.StringVar(&f.permissions, "permissions", "", "four `digits`: admin read, admin write, public read, public write (default 1110; 1100 for HS_SECKEY)")
	settings.CommandLineOnly(cmd.Flags(), "file", "values", "ttl", "permissions")
	return f
}

func (f *valueFlags) read(args []string) (drafts []draftValue, err error) {
	if f.flags.Changed("values") {
		values, err := userfile.Parse("--values", f.jsonFile, parseJSONValues)
		if err != nil {
			return nil, err
		}
		for _, v := range values {
			drafts = append(drafts, draftValue{v, true})
		}
	}
	for i, arg := range slices.Concat(args, f.files) {
		data := batch.TextData
		if i >= len(args) {
			data = readValueFile
		}
		v, err := parseValueArgument(arg, data)
		if err != nil {
			return nil, err
		}
		drafts = append(drafts, draftValue{Value: v})
	}
	return drafts, nil
}

var valueArgument = regexp.MustCompile(`(?s)^(?:(\d+):)?([^=\s]+)=(.*)$`)

func parseValueArgument(arg string, data func(typ, text string) ([]byte, error)) (v handle.Value, err error) {
	parts := valueArgument.FindStringSubmatch(arg)
	// A bare URL with a query has an = too.
	if parts == nil || strings.Contains(parts[2], "?") {
		return v, fmt.Errorf("%.80q is not a value: write TYPE=TEXT or INDEX:TYPE=TEXT, such as URL=https://example.org/", arg)
	}
	index, err := strconv.ParseUint(parts[1], 10, 32)
	if parts[1] != "" && (err != nil || index == 0) {
		return v, fmt.Errorf("the index %s is not from 1 to 4294967295", parts[1])
	}
	v = handle.NewValue(uint32(index), parts[2], nil)
	v.Data, err = data(v.Type, parts[3])
	return v, err
}

func readValueFile(typ, path string) ([]byte, error) {
	if strings.EqualFold(typ, handle.TypeSecretKey) {
		return userfile.Parse("--file", path, userfile.Secret)
	}
	return userfile.Parse("--file", path, func(file []byte) ([]byte, error) { return batch.FileData(typ, file) })
}

func parseJSONValues(file []byte) ([]handle.Value, error) {
	file, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), file)
	if err != nil || !utf8.Valid(file) {
		return nil, errors.New("the file is not UTF-8 or UTF-16 text")
	}
	var record handleRecord
	if bytes.HasPrefix(bytes.TrimSpace(file), []byte("[")) {
		err = json.Unmarshal(file, &record.Values)
	} else {
		err = json.Unmarshal(file, &record)
	}
	if err == nil { // of a key that comes twice, Unmarshal has kept only the last
		_, err = jsontext.NewDecoder(bytes.NewReader(file)).ReadValue()
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		err = fmt.Errorf("line %d: %w", 1+bytes.Count(file[:syntax.Offset], []byte("\n")), err)
	} else if err == nil && len(record.Values) == 0 {
		err = errors.New(`the file must hold an array of values, or an object with "values"`)
	}
	return record.Values, err
}

// place gives each draft its index, TTL and permissions. Those that took an unused
// index are fresh; the others named theirs, or replace the existing one of their type.
func (f *valueFlags) place(drafts []draftValue, existing []handle.Value) (fresh, named []handle.Value, err error) {
	claimed, old := map[uint32]bool{}, map[uint32]handle.Value{}
	for _, v := range existing {
		old[v.Index] = v
	}
	for _, d := range drafts {
		if claimed[d.Index] && d.Index != 0 {
			return nil, nil, fmt.Errorf("index %d is given twice", d.Index)
		}
		claimed[d.Index] = true
	}
	for _, d := range drafts {
		if d.Index == 0 && !d.Is(handle.TypeAdmin) {
			same := slices.DeleteFunc(slices.Clone(existing), func(v handle.Value) bool { return !v.Is(d.Type) || claimed[v.Index] })
			if len(same) > 1 {
				return nil, nil, fmt.Errorf("the handle has %d values of type %s: say which, as in %d:%[2]s=TEXT", len(same), d.Type, same[0].Index)
			} else if len(same) == 1 {
				d.Index = same[0].Index
			}
		}
		list := &named
		if d.Index == 0 {
			list = &fresh
			for d.Index = usualIndex(d.Value); claimed[d.Index] || old[d.Index].Index != 0; {
				d.Index++
			}
		}
		claimed[d.Index] = true
		if !d.complete {
			if err := f.complete(&d.Value, old[d.Index]); err != nil {
				return nil, nil, err
			}
		}
		*list = append(*list, d.Value)
	}
	return fresh, named, nil
}

func (f *valueFlags) complete(v *handle.Value, replaced handle.Value) (err error) {
	if replaced.Is(v.Type) {
		v.TTL, v.AbsoluteTTL, v.Permissions, v.References = replaced.TTL, replaced.AbsoluteTTL, replaced.Permissions, replaced.References
	}
	if f.flags.Changed("ttl") {
		v.TTL, v.AbsoluteTTL = f.ttl, false
	}
	if f.flags.Changed("permissions") {
		v.Permissions, err = handle.ParsePermissions(f.permissions)
	}
	if err == nil && v.Is(handle.TypeSecretKey) && v.Permissions&handle.PublicRead != 0 {
		err = errors.New("these permissions would publish the secret: give --permissions 1100")
	}
	return err
}

// usualIndex is where values of a type start, by custom.
func usualIndex(v handle.Value) uint32 {
	switch {
	case v.Is(handle.TypeAdmin):
		return 100
	case v.Is(handle.TypeVList):
		return 200
	case v.Is(handle.TypePublicKey), v.Is(handle.TypeSecretKey):
		return 300
	}
	return 1
}
