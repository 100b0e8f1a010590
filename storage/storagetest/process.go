package storagetest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// process is a server that a test can stop and start again.
type process struct {
	t       testing.TB
	command func() *exec.Cmd
	ready   func() error
	quit    os.Signal

	running *exec.Cmd
	exited  chan struct{}
}

// Start starts the server again after Stop, and waits until it answers.
func (p *process) Start() {
	p.t.Helper()
	var output bytes.Buffer
	cmd, exited := p.command(), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, time.Second
	must(p.t, cmd.Start())
	p.running, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // being stopped is how it ends
		close(exited)
	}()
	for deadline := time.Now().Add(time.Minute); ; {
		err := p.ready()
		if err == nil {
			return
		}
		select {
		case <-exited:
			p.t.Fatalf("%s ended: %s", cmd.Path, &output)
		case <-time.After(20 * time.Millisecond):
		}
		if time.Now().After(deadline) {
			p.t.Fatalf("%s did not start: %v", cmd.Path, err)
		}
	}
}

// Stop ends the server abruptly. Its data stays.
func (p *process) Stop() {
	if p.running != nil {
		_ = p.running.Process.Signal(p.quit) // it may have ended already
		<-p.exited
		p.running = nil
	}
}

// find returns the path of a program: on the PATH, or else the last match of pattern.
func find(t testing.TB, program, pattern string) string {
	t.Helper()
	if path, err := exec.LookPath(program); err == nil {
		return path
	}
	if matches, _ := filepath.Glob(pattern); len(matches) > 0 {
		return matches[len(matches)-1]
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed, and CI may not skip its tests", program)
	}
	t.Skipf("%s is not installed", program)
	return ""
}
