package storagetest

import (
	"os"
	"syscall"
	"testing"
)

const nobody = 65534

// childAttributes ends a server with the test process, even if that is killed.
// If dir is given and the test runs as root, which Postgres refuses, the server
// runs as nobody and dir becomes theirs.
func childAttributes(t testing.TB, dir string) *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
	if dir != "" && os.Geteuid() == 0 {
		must(t, os.Chown(dir, nobody, nobody))
		attributes.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return attributes
}
