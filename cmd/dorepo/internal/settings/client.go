package settings

import "github.com/spf13/pflag"

// SizeVar declares a flag of a client command that holds a number of bytes.
func SizeVar(flags *pflag.FlagSet, value *int64, name string, initial int64, usage string) {
	sizeVar(flags, value, name, initial, usage)
}
