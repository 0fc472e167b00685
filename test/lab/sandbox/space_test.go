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

func TestIPKeepsTheOrderAndExplainsAFailure(t *testing.T) {
	s := spaces(t, "one")[0]
	must(t, s.IP("link set dev a up", "route add 10.0.1.0/24 dev a", "route add 10.0.2.0/24 via 10.0.1.1"))
	if err := s.IP("route add 10.0.3.0/24 via 10.9.9.9"); err == nil || !strings.Contains(err.Error(), "10.9.9.9") {
		t.Errorf("a route by a gateway out of reach: %v", err)
	}
	got := show(t, s, "route")
	if !strings.Contains(got, "10.0.2.0/24 via 10.0.1.1") || strings.Contains(got, "10.0.3.0") {
		t.Errorf("the routes are\n%s", got)
	}
}
