package objects

import (
	"testing"
	"time"
)

func TestParseLogPoint(t *testing.T) {
	now := time.UnixMilli(10_000_000)
	for text, want := range map[string]int64{
		"0": 0, "1234": 1234, "0s": 10_000_000, "1h": 6_400_000, "1970-01-02": 86_399_999, "1970-01-01T01:00:01+01:00": 999,
	} {
		if got, err := parseLogPoint(text, now); got != want || err != nil {
			t.Errorf("%s gave %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1", "01/02/2026", "yesterday"} {
		if _, err := parseLogPoint(text, now); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
