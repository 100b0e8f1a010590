package repo

import "testing"

func TestCacheKeepsNoRowThatACommitOvertook(t *testing.T) {
	old, fresh := "old", "fresh"
	changed := map[int]*string{1: &fresh}
	for name, interleave := range map[string]func(c *cache[int, string]){
		"commit during the load": func(c *cache[int, string]) {
			_, _ = c.get(1, func() (*string, error) {
				c.begin(changed)
				c.end(changed, false)
				return &old, nil
			})
		},
		"load during the commit": func(c *cache[int, string]) {
			c.begin(changed)
			_, _ = c.get(1, func() (*string, error) { return &old, nil })
			c.end(changed, false)
		},
	} {
		c := newCache(1<<20, 0, func(int, *string) int { return 0 })
		interleave(c)
		if row, cached := c.peek(1); cached {
			t.Errorf("%s: the cache kept %q", name, *row)
		}
	}
}

func TestCacheStaysWithinItsBudget(t *testing.T) {
	c := newCache(100*entryOverhead, 0, func(int, *string) int { return 0 })
	loads := 0
	for key := range 10_000 {
		_, _ = c.get(key+1, func() (*string, error) { return nil, nil })
		_, _ = c.get(0, func() (*string, error) { loads++; return nil, nil })
	}
	if held := len(c.young) + len(c.old); held > 100 || loads != 1 {
		t.Fatalf("the cache holds %d entries, and loaded its busiest %d times", held, loads)
	}
}
