package settings

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// retention is a flag that holds repo.Options.KeepVersions.
type retention struct{ value *time.Duration }

func (retention) Type() string { return "age" }

func (r retention) String() string {
	switch {
	case *r.value == 0:
		return "forever"
	case *r.value < 0:
		return "off"
	}
	return r.value.String()
}

func (r retention) Set(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	if age, isWord := map[string]time.Duration{"forever": 0, "off": -1}[text]; isWord {
		*r.value = age
		return nil
	}
	age, _ := time.ParseDuration(text) // 0 if it is none
	for suffix, unit := range map[string]time.Duration{"d": day, "y": 365*day + day/4} {
		if n, err := strconv.ParseUint(strings.TrimSuffix(text, suffix), 10, 16); err == nil && strings.HasSuffix(text, suffix) && n <= uint64(200*365*day/unit) {
			age = time.Duration(n) * unit
		}
	}
	// "6m" is more likely months than minutes, and a mistake here destroys history.
	if age <= 0 || strings.HasSuffix(text, "m") {
		return errors.New("give forever, off, or an age in years, days, hours or seconds, such as 10y, 90d or 12h")
	}
	*r.value = age
	return nil
}
