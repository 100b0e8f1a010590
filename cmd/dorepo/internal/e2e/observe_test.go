package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/dorepo/dorepo/dop/client"
)

// probe returns the status and body of a page on the server's HTTP port.
func (s *testServer) probe(path string) (int, string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://"+s.info.HTTP.String()+path, nil)
	must(s.t, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	must(s.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(s.t, err)
	return response.StatusCode, string(body)
}

// gauge returns a metric that has no labels.
func (s *testServer) gauge(name string) float64 {
	s.t.Helper()
	_, page := s.probe("/metrics")
	return numberAfter(s.t, page, name)
}

// peakMiB returns the most memory that the server has had resident.
func (s *testServer) peakMiB() float64 {
	s.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	if err != nil {
		s.t.Skip("peak memory is read from /proc:", err)
	}
	return numberAfter(s.t, string(status), "VmHWM:") / 1024
}

func numberAfter(t testing.TB, text, label string) float64 {
	t.Helper()
	match := regexp.MustCompile(`(?m)^` + label + `\s+(\S+)`).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("%s is not in:\n%s", label, text)
	}
	number, err := strconv.ParseFloat(match[1], 64)
	must(t, err)
	return number
}

// fetchElement returns an element's bytes, checked by the client.
func fetchElement(ctx context.Context, c *client.Client, id, element string) ([]byte, error) {
	body, err := c.Get(ctx, id, element)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}
