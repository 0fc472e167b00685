package kernel_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/test/lab"
)

// numbered returns a line for each number, with its high and low byte filled in.
func numbered(count int, format string) (lines []string) {
	for i := range count {
		lines = append(lines, fmt.Sprintf(format, i>>8, i&255))
	}
	return lines
}

func TestDumpsMissNothingWhileOtherEntriesComeAndGo(t *testing.T) {
	const stable, flapping = 2000, 200
	interior := func(locators string) func() (int, error) {
		return func() (int, error) {
			in := kernel.Interior{Locators: netip.MustParsePrefix(locators)}
			survey, err := in.Read(&kernel.Protocols{unix.RTPROT_OSPF: true})
			return len(survey.Prefixes), err
		}
	}
	for name, c := range map[string]struct {
		stable, flapping string
		count            func() (int, error)
	}{
		"IPv6 routes": {"route add 2001:db8:%d:%d::/64 dev eth0 proto ospf", "route add 2001:4:%d:%d::/64 dev eth0 proto bgp", interior(lab.Range6)},
		"IPv4 routes": {"route add 100.%d.%d.0/24 dev eth0 proto ospf", "route add 20.%d.%d.0/24 dev eth0 proto bgp", interior("11.0.0.0/8")},
		"rules": {"rule add pref 200 from 100.%d.%d.0/24 blackhole", "rule add pref 100 from 20.%d.%d.0/24 table 7", func() (n int, _ error) {
			rules, err := kernel.OtherRules(false)
			for _, r := range rules {
				if r.Priority == 200 {
					n++
				}
			}
			return n, err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			node := lab.New(t, lab.Topology{IPv6: true, Links: []lab.Link{lab.Cable("box eth0 10.0.1.2/24", "peer eth0")}}).Node("box")
			node.IP(numbered(stable, c.stable)...)
			add := strings.Join(numbered(flapping, c.flapping), "\n") + "\n"
			path := node.WriteFile("churn", strings.Repeat(add+strings.ReplaceAll(add, " add ", " del "), 30))
			ended := make(chan error, 1)
			go func() {
				_, err := node.Try("ip", "-batch", path)
				ended <- err
			}()
			for reads := 1; len(ended) == 0; reads++ {
				var found int
				node.Must(func() (err error) {
					found, err = c.count()
					return err
				})
				if found != stable {
					t.Errorf("read %d found %d of %d", reads, found, stable)
					break
				}
			}
			if err := <-ended; err != nil {
				t.Fatal(err)
			}
		})
	}
}
