// Package settings declares the server's settings as flags, and fills the flags
// of any command from the environment and a TOML file.
package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
)

// DefaultData is the data folder of every command that is given none.
const DefaultData = "dorepo-data"

const (
	configFlag    = "config"
	configName    = "dorepo.toml"
	maxConfigSize = 1 << 20
	// oneOff marks a flag that does something once, and must not be left in a file.
	oneOff = "one-off"
)

// BindConfig declares the flag that names the settings file.
func BindConfig(flags *pflag.FlagSet) {
	flags.String(configFlag, "", "TOML `file` of settings (default: "+configName+" in the data folder, if it is there)")
}

// CommandLineOnly keeps the environment and the settings file from setting these flags.
func CommandLineOnly(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		if err := flags.SetAnnotation(name, oneOff, nil); err != nil {
			panic(err) // a flag that was never declared
		}
	}
}

// Settable reports whether the environment and the settings file may set a flag.
func Settable(flag *pflag.Flag) bool {
	_, once := flag.Annotations[oneOff]
	return !once && flag.Name != "help" && flag.Name != "version"
}

// Load sets the flags that cmd's command line left alone: from DOREPO_*
// variables, and then from the settings file.
func Load(cmd *cobra.Command) error {
	flags := cmd.Flags()
	var errs []error
	flags.VisitAll(func(flag *pflag.Flag) {
		variable := "DOREPO_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		if value := os.Getenv(variable); value != "" && !flag.Changed && Settable(flag) {
			if err := flags.Set(flag.Name, value); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", variable, err))
			}
		}
	})
	if len(errs) > 0 {
		return errors.Join(errs...)
	}

	path := flags.Lookup(configFlag).Value.String()
	named := path != ""
	if data := flags.Lookup("data"); !named && data != nil {
		path = filepath.Join(cmp.Or(data.Value.String(), DefaultData), configName)
	}
	file, err := os.Open(path)
	if !named && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)) {
		return nil
	} else if err != nil {
		return fmt.Errorf("reading the settings: %w", err)
	}
	defer file.Close()
	if err := applyFile(file, flags, knownKeys(cmd.Root(), map[string]bool{})); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// knownKeys collects the flags of every command, since one file serves them all.
func knownKeys(cmd *cobra.Command, keys map[string]bool) map[string]bool {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { keys[flag.Name] = keys[flag.Name] || Settable(flag) })
	for _, child := range cmd.Commands() {
		knownKeys(child, keys)
	}
	return keys
}

func applyFile(file io.Reader, flags *pflag.FlagSet, known map[string]bool) error {
	document, err := parseTOML(file)
	if err != nil {
		return err
	}
	for _, key := range slices.Sorted(maps.Keys(document)) {
		name := strings.ReplaceAll(key, "_", "-")
		allowed, exists := known[name]
		if !exists {
			return fmt.Errorf(`unknown setting %q; "dorepo serve --help" lists them`, key)
		} else if !allowed {
			return fmt.Errorf("%q can only be given on the command line", key)
		}
		values, isList := document[key].([]any)
		if !isList {
			values = []any{document[key]}
		}
		flag := flags.Lookup(name)
		if flag == nil || flag.Changed || !Settable(flag) {
			continue
		}
		if _, takesList := flag.Value.(pflag.SliceValue); isList && !takesList {
			return fmt.Errorf("%s takes one value, not a list", key)
		}
		for _, value := range values {
			if err := setFlag(flags, name, value); err != nil {
				return fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	return nil
}

func setFlag(flags *pflag.FlagSet, name string, value any) error {
	switch value.(type) {
	case string, int64, bool:
		return flags.Set(name, fmt.Sprint(value))
	case map[string]any:
		return errors.New("settings are not grouped in tables")
	}
	// As a number, the prefix 20.500 would silently become 20.5.
	return errors.New("put this value in quotes")
}

// parseTOML also reads the byte-order marks and UTF-16 that Windows editors write.
func parseTOML(file io.Reader) (map[string]any, error) {
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxConfigSize+1), unicode.BOMOverride(encoding.Nop.NewDecoder())))
	switch {
	case err != nil:
		return nil, err
	case len(text) > maxConfigSize:
		return nil, fmt.Errorf("the file is larger than %d bytes", maxConfigSize)
	case !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0:
		return nil, errors.New("the file is not UTF-8 text: save it as UTF-8")
	}
	var document map[string]any
	err = toml.Unmarshal(text, &document)
	if at, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := at.Position()
		if lines := strings.Split(string(text), "\n"); line <= len(lines) {
			if odd := userfile.Lookalike(lines[line-1]); odd != "" {
				return nil, fmt.Errorf("line %d has %s; type the line again: %w", line, odd, err)
			}
		}
		return nil, fmt.Errorf("line %d: %w", line, err)
	}
	return document, err
}
