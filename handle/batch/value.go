package batch

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
)

// parseValue reads INDEX TYPE TTL PERMISSIONS FORMAT DATA.
func parseValue(line string, readFile func(string) ([]byte, error)) (v handle.Value, err error) {
	var fields [5]string
	for i := range fields {
		fields[i], line = cutWord(line)
	}
	if fields[4] == "" {
		return v, errors.New("a value is INDEX TYPE TTL PERMISSIONS FORMAT DATA, such as: 1 URL 86400 1110 UTF8 https://example.org/")
	}
	v.Type = fields[1]
	if v.Index, err = parseNumber("index", fields[0]); err != nil {
		return v, err
	}
	if v.Index == 0 {
		return v, errors.New("indexes start at 1")
	}
	if v.TTL, err = parseNumber("TTL", fields[2]); err != nil {
		return v, err
	}
	if v.Permissions, err = handle.ParsePermissions(fields[3]); err != nil {
		return v, err
	}
	switch strings.ToUpper(fields[4]) {
	case "UTF8", "UTF-8":
		v.Data = []byte(line)
	case "ADMIN":
		v.Data, err = parseAdmin(line)
	case "LIST":
		v.Data, err = parseList(line)
	case "FILE":
		if v.Data, err = readFile(unquote(line)); err == nil {
			v.Data, err = FileData(v.Type, v.Data)
		}
	default:
		err = fmt.Errorf("the format %.20q is not one of UTF8, ADMIN, LIST and FILE", fields[4])
	}
	return v, err
}

// TextData returns the data of a value that is written as text. HS_ADMIN is
// INDEX:RIGHTS:HANDLE, or INDEX:HANDLE for all rights; HS_VLIST is INDEX:HANDLE; …
func TextData(typ, text string) ([]byte, error) {
	switch v := (handle.Value{Type: typ}); {
	case v.Is(handle.TypeAdmin):
		if head, _, _ := strings.Cut(text, "/"); strings.Count(head, ":") > 1 {
			return parseAdmin(text)
		}
		ref, err := parseRef(text)
		return handle.Admin{Ref: ref, Rights: handle.AllRights}.Marshal(), err
	case v.Is(handle.TypeVList), v.Is(handle.TypePrimary):
		return parseList(text)
	case v.Is(handle.TypePublicKey), v.IsSite():
		return nil, fmt.Errorf("%s cannot be written as text; it comes from a file", typ)
	}
	return []byte(text), nil
}

// FileData returns the data of a value that is kept in a file. A public key may
// be PEM, and a site JSON. Anything else is taken as it is.
func FileData(typ string, file []byte) ([]byte, error) {
	switch v := (handle.Value{Type: typ}); {
	case v.Is(handle.TypePublicKey):
		// Checked, so that a slip cannot publish a private key.
		key, err := handle.ParsePublicKey(file)
		if err != nil {
			return nil, fmt.Errorf("the file is not a public key: %w", err)
		}
		return key.Marshal(), nil
	case v.IsSite():
		site, err := handle.ParseSite(file)
		if err != nil {
			return nil, fmt.Errorf("the file is not a siteinfo.json or siteinfo.bin: %w", err)
		}
		return site.Marshal(), nil
	}
	return file, nil
}

func parseNumber(what, text string) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("the %s %.20q is not a whole number from 0 to 4294967295", what, text)
	}
	return uint32(n), nil
}

func parseRef(text string) (ref handle.Ref, err error) {
	index, name, found := strings.Cut(text, ":")
	if !found {
		return ref, fmt.Errorf("%.60q is not INDEX:HANDLE", text)
	}
	if ref.Index, err = parseNumber("index", index); err == nil {
		ref.Handle, err = handle.ParseName(name)
	}
	return ref, err
}

func parseAdmin(text string) ([]byte, error) {
	index, rest, _ := strings.Cut(text, ":")
	digits, name, _ := strings.Cut(rest, ":")
	if digits = strings.TrimSpace(digits); len(digits) != rightsDigits || strings.Trim(digits, "01") != "" {
		return nil, fmt.Errorf("%.60q is not INDEX:RIGHTS:HANDLE, with twelve digits of rights, each 0 or 1", text)
	}
	ref, err := parseRef(index + ":" + name)
	admin := handle.Admin{Ref: ref}
	for i, digit := range digits {
		admin.Rights |= handle.Rights(digit-'0') << i
	}
	return admin.Marshal(), err
}

func parseList(text string) ([]byte, error) {
	var members []handle.Ref
	for entry := range strings.SplitSeq(text, ";") {
		if strings.TrimSpace(entry) == "" {
			continue
		}
		member, err := parseRef(entry)
		if err != nil {
			return nil, err
		}
		members = append(members, member)
	}
	return handle.MarshalVList(members), nil
}

// unquote drops the quotes that "copy as path" puts around one.
func unquote(path string) string { return strings.Trim(strings.TrimSpace(path), `"`) }
