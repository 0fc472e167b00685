package sandbox

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// spaces returns namespaces that each have a bridge and a veth pair, a to b.
func spaces(t *testing.T, names ...string) []*Space {
	need.Root(t)
	need.Program(t, "ip")
	box, err := New()
	must(t, err)
	t.Cleanup(func() { must(t, box.Close()) })
	all, err := box.Add(names...)
	must(t, err)
	for _, s := range all {
		must(t, s.Sysctl("net.ipv6.conf.default.disable_ipv6=0", "net.ipv6.conf.all.accept_dad=0", "net.ipv6.conf.default.accept_dad=0", "net.ipv6.conf.default.addr_gen_mode=1"))
		must(t, s.IP("link add name bridge address 02:00:00:00:00:03 type bridge",
			"link add name a address 02:00:00:00:00:01 type veth peer name b address 02:00:00:00:00:02"))
	}
	return all
}

func show(t *testing.T, s *Space, command string) (out string) {
	must(t, s.Do(func() (err error) {
		out, err = Output(Command("ip", strings.Fields(command)...))
		return err
	}))
	return out
}

func TestShortcutsDoWhatIPDoes(t *testing.T) {
	// The pair has no carrier, whose coming the kernel would report when it likes.
	lines := []string{
		"link set lo up", "link set dev b master bridge",
		"address add dev a 10.0.1.1/24", "address add dev a 10.0.9.9/32", "address add dev a 2001:db8::1/64", "link set dev a up",
		"route add default via 10.0.1.2", "route add 10.0.0.0/7 via 10.0.1.3", "route add ::/0 via 2001:db8::2", "route add fd0b::/64 via 2001:db8::3",
		"route add 11.0.0.1 via 10.0.1.4", "route add fd0b::1 via 2001:db8::4",
	}
	both := spaces(t, "short", "long")
	for _, line := range lines {
		if err := both[0].Do(func() error { return shortcut(line) }); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
	must(t, both[1].Feed(strings.Join(lines, "\n")+"\n", "ip", "-batch", "-"))
	for _, command := range []string{"address show a", "-brief link show lo", "-brief link show master bridge", "-4 -details route show table all", "-6 -details route"} {
		if got, want := show(t, both[0], command), show(t, both[1], command); got != want || got == "" {
			t.Errorf("ip %s shows\n%s\nwant\n%s", command, got, want)
		}
	}
}

func TestIPKeepsTheOrderAndExplainsAFailure(t *testing.T) {
	s := spaces(t, "one")[0]
	must(t, s.IP("link set a up", "route add 10.0.1.0/24 dev a", "route add 10.0.2.0/24 via 10.0.1.1"))
	if err := s.IP("route add 10.0.3.0/24 via 10.9.9.9"); err == nil || !strings.Contains(err.Error(), "10.9.9.9") {
		t.Errorf("a route by a gateway out of reach: %v", err)
	}
	if got := show(t, s, "route"); !strings.Contains(got, "10.0.2.0/24 via 10.0.1.1") || strings.Contains(got, "10.0.3.0") {
		t.Errorf("the routes are\n%s", got)
	}
}
