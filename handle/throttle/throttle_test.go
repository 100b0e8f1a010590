package throttle

import (
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var guesser, neighbour, other = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2"), netip.MustParseAddr("2001:db8:1::1")

func TestFailuresLeakAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		guesses := New(2, time.Second, 0)
		for range 3 {
			guesses.Failed(guesser, "ada")
		}
		got := []bool{guesses.Allows(guesser, "bob"), guesses.Allows(other, "ada")}
		for range 3 {
			got = append(got, guesses.Allows(neighbour, "ada"))
			time.Sleep(time.Second)
		}
		if want := []bool{true, true, false, false, true}; !slices.Equal(got, want) {
			t.Errorf("allowed %v, want %v", got, want)
		}
	})
}

func TestTurnsAreSpacedOutThenForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		guesses := New(3, 0, time.Minute)
		var got []int64
		for delay, ok := guesses.Reserve(guesser, ""); ok; delay, ok = guesses.Reserve(guesser, "") {
			got = append(got, delay.Milliseconds())
			guesses.Failed(guesser, "")
		}
		if want := []int64{0, 0, 0, 100, 300, 700, 1500, 3100, 5100, 7100, 9100}; !slices.Equal(got, want) {
			t.Errorf("delays of %v ms, want %v", got, want)
		}
		time.Sleep(time.Minute + 1)
		if delay, ok := guesses.Reserve(guesser, ""); delay != 0 || !ok {
			t.Errorf("a minute later, the delay is %v, %v", delay, ok)
		}
	})
}
