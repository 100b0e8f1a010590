package client

import (
	"io/fs"
	"syscall"
)

// changeTime gives away a write that puts the file's own time back.
func changeTime(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return 0
}
