package e2e

import "testing"

func TestDOPSettingsTakeEffect(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--cipher", "desede")
	s.run("ls", "--encryption", "legacy")
	s.try("ls", "--encryption", "none").fails(t, "unencrypted")
	if accepted := s.gauge("dorepo_dop_connections_total"); accepted < 2 {
		t.Errorf("the metrics count %v connections", accepted)
	}
	s.stop()

	s.start("--require-tls")
	s.run("ls")
	s.try("ls", "--encryption", "legacy").fails(t, "requires TLS")
	s.stop()

	runProgram(t, nil, s.serveArgs("--cipher", "rot13")...).fails(t, "rot13", "DESede")
}
