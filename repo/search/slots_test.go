package search

import (
	"context"
	"testing"
	"time"
)

func TestOneViewerCannotTakeEverySlot(t *testing.T) {
	s, greedy := newSlots(2), &Viewer{Name: "greedy"}
	release, err := s.take(t.Context(), greedy)
	if err != nil {
		t.Fatal(err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := s.take(brief, greedy); err == nil {
		t.Fatal("it got a second slot of two")
	}
	if _, err := s.take(t.Context(), nil); err != nil {
		t.Fatal(err)
	}
	release()
	if _, err := s.take(t.Context(), greedy); err != nil {
		t.Fatal(err)
	}
}
