package outcome

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestOnlyAMoveMayFallBack(t *testing.T) {
	to := netip.MustParseAddr("203.0.113.1")
	for _, c := range []struct {
		// arrivals names a node for each packet, and these are 20 ms apart.
		arrivals, path string
		want           bool
	}{
		{"aabb", "ab", true},
		{"aababb", "ab", true},
		{"aababb", "abab", true},
		{"aabbaabaa", "aba", true},
		{"aabaaaaaab", "ab", false},
		{"aabaa", "a", false},
		{"aabba", "ab", false},
		{"aabcb", "ab", false},
		{"babb", "b", false},
		{"aa", "ab", false},
	} {
		var r Report
		for i, at := range strings.Split(c.arrivals, "") {
			r.Packets = append(r.Packets, Packet{To: to, At: at, Sent: time.UnixMilli(int64(20 * i))})
		}
		got := r.Took(to, strings.Split(c.path, "")...)
		if got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
