package settings

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"
)

// size is a flag that holds a number of bytes, written like 4096, 32KiB or 5TB.
type size[T int | int64] struct{ value *T }

// SizeVar declares a flag that holds a number of bytes.
func SizeVar[T int | int64](flags *pflag.FlagSet, value *T, name string, initial T, usage string) {
	*value = initial
	flags.Var(size[T]{value}, name, usage)
}

func (s size[T]) Type() string { return "size" }

func (s size[T]) String() string {
	n, unit := int64(*s.value), 0
	for ; n >= 1024 && n%1024 == 0 && unit < 4; unit++ {
		n /= 1024
	}
	return strconv.FormatInt(n, 10) + [...]string{"", "KiB", "MiB", "GiB", "TiB"}[unit]
}

func (s size[T]) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	// The library would read the "1,5" of many languages as 15.
	if err != nil || strings.Contains(text, ",") || n > math.MaxInt64 || uint64(T(n)) != n {
		return errors.New("a size is written like 4096, 32KiB or 1.5GB")
	}
	*s.value = T(n)
	return nil
}
