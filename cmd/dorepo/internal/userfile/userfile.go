// Package userfile reads the small files that people name in flags: keys, sites, certificates and secrets.
package userfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxBytes = 1 << 20

// Parse reads a whole file and parses it. Errors begin with what.
func Parse[T any](what, path string, parse func([]byte) (T, error)) (parsed T, err error) {
	file, err := os.Open(path)
	if err != nil {
		return parsed, fmt.Errorf("%s: %w", what, err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	if err == nil && len(content) > maxBytes {
		err = fmt.Errorf("the file is larger than %d bytes", maxBytes)
	}
	if err == nil {
		parsed, err = parse(content)
	}
	if err != nil {
		return parsed, fmt.Errorf("%s %s: %w", what, path, err)
	}
	return parsed, nil
}

// ParseOptional is Parse for a flag that may be left out. An empty path gives the zero value.
func ParseOptional[T any](what, path string, parse func([]byte) (T, error)) (parsed T, err error) {
	if path == "" {
		return parsed, nil
	}
	return Parse(what, path, parse)
}

// Secret parses a secret or a passphrase: the file less its last line break. A byte-order mark names its encoding.
func Secret(file []byte) ([]byte, error) {
	file, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), file)
	if err != nil {
		return nil, err
	}
	if file = bytes.TrimRight(file, "\r\n"); len(file) == 0 {
		return nil, errors.New("the file is empty")
	}
	return file, nil
}
