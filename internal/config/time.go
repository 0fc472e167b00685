package config

import (
	"fmt"
	"strings"
	"time"
)

// ParseTime reads a moment to come: RFC 3339, a date and time or the next such
// time of day in now's zone, or "+" and a duration.
func ParseTime(s string, now time.Time) (time.Time, error) {
	text := strings.ToUpper(strings.TrimSpace(s))
	if later, ok := strings.CutPrefix(text, "+"); ok {
		d, err := ParseDuration(later)
		return now.Add(d), err
	}
	text = strings.Replace(text, " ", "T", 1)
	for _, clock := range []string{"15:04:05", "15:04"} {
		if t, err := time.Parse(clock, text); err == nil {
			onDay := func(offset int) time.Time {
				return time.Date(now.Year(), now.Month(), now.Day()+offset, t.Hour(), t.Minute(), t.Second(), 0, now.Location())
			}
			if onDay(0).Before(now) {
				return onDay(1), nil
			}
			return onDay(0), nil
		}
		for _, zone := range []string{"", "Z07:00", "Z0700"} {
			t, err := time.ParseInLocation("2006-01-02T"+clock+zone, text, now.Location())
			if err != nil {
				continue
			}
			// A script that passes the present time is a little late.
			if t.Before(now.Add(-time.Minute)) {
				return time.Time{}, fmt.Errorf("%s has passed; it is now %s", Quote(s), now.Format(time.RFC3339))
			}
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%s is not a time; write 02:00, \"2031-05-04 02:00\", 2031-05-04T02:00:00Z or +1h", Quote(s))
}
