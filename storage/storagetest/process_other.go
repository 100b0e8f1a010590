//go:build !linux

package storagetest

import (
	"syscall"
	"testing"
)

func childAttributes(testing.TB, string) *syscall.SysProcAttr { return nil }
