//go:build !linux

package client

import "io/fs"

func changeTime(fs.FileInfo) int64 { return 0 }
