package e2e

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/bench"
)

func TestBenchRunsEveryWorkloadAndCleansUp(t *testing.T) {
	s := startServer(t)
	objects, handles := s.run("ls"), s.run("handle", "ls", testPrefix)
	usage := s.run("invoke", s.info.RepositoryID(), "dorepo/usage")
	args := strings.Fields("bench --json -c 3 --sockets 2 -d 30ms --warmup 10ms --large-size 1MiB --objects 20 --connections 4")
	for _, w := range bench.Workloads {
		args = append(args, w.Name)
	}
	var measured []string
	for line := range strings.Lines(s.run(args...)) {
		var r bench.Result
		must(t, json.Unmarshal([]byte(line), &r))
		if r.Operations == 0 || r.Errors > 0 || r.Rate <= 0 || r.Latency.P50 > r.Latency.P99 || r.Latency.P99 > r.Latency.Max {
			t.Errorf("an impossible result: %s", line)
		}
		measured = append(measured, r.Workload)
	}
	want := "deposit read large-store large-read resolve certified load read-random resolve-random search poll list connections-open connections-reuse"
	if !slices.Equal(measured, strings.Fields(want)) {
		t.Errorf("measured %v", measured)
	}
	wantOutput(t, s.run("ls"), objects)
	wantOutput(t, s.run("handle", "ls", testPrefix), handles)
	wantOutput(t, s.run("ls", "--deleted"), "")
	wantOutput(t, s.run("invoke", s.info.RepositoryID(), "dorepo/usage"), usage)

	s.run("bench", "load", "--objects", "5", "--keep")
	if kept := strings.Count(s.run("ls"), "\n") - strings.Count(objects, "\n"); kept != 5 {
		t.Errorf("kept %d objects", kept)
	}
	s.try("bench", "resolve", "--name", testPrefix+"/absent", "-d", "10ms", "--warmup", "0").fails(t, "resolve: ")
	s.try("bench", "deposit", "--anonymous", "-d", "10ms", "--warmup", "0").fails(t, "DOP error 106")
}
