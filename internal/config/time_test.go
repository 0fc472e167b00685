package config

import (
	"testing"
	"time"
)

func TestParseTime(t *testing.T) {
	now := time.Date(2031, 5, 4, 12, 0, 0, 0, time.FixedZone("", 2*3600))
	for text, want := range map[string]time.Duration{
		"13:30": 90 * time.Minute, "2:00": 14 * time.Hour, "12:00:05": 5 * time.Second, "+1d": day,
		"2031-05-05 02:00": 14 * time.Hour, "2031-05-04T12:00:00Z": 2 * time.Hour,
		"2031-05-04 13:00:00+0100": 2 * time.Hour, "2031-05-04T12:00:00.5+02:00": time.Second / 2,
	} {
		if got, err := ParseTime(text, now); err != nil || got.Sub(now) != want {
			t.Errorf("%q: got %v, %v; want %v from now", text, got, err, want)
		}
	}
	for _, text := range []string{"", "25:00", "tonight", "04/05/2031 02:00", "2031-05-03 02:00", "+"} {
		if got, err := ParseTime(text, now); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
