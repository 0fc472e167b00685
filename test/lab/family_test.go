package lab

import "testing"

func TestTwins(t *testing.T) {
	const text = "default via 10.0.1.2, 10.0.1.2/24 in 10.0.0.0/16, 11.0.254.176/32 in 11.0.0.0/8"
	const want = "::/0 via 2001:db8:a00:102::1, 2001:db8:a00:102::1/56 in 2001:db8:a00::/48, fd0b::feb0/128 in fd0b::/64"
	got := IPv6.Text(text)
	if got != want || IPv4.Text(text) != text {
		t.Error(got)
	}
}

func TestADualStackLabCarriesBothFamilies(t *testing.T) {
	t.Parallel()
	c := StartChain(t, ChainOptions{IPv6: true})
	c.Add(Topology{
		Links:    []Link{Cable("r3 far 100.65.1.1/24", "far eth0 100.65.1.2/24")},
		Routes:   map[string][]string{"r3": {"100.100.0.0/16 via 100.65.1.2"}, "far": {"default via 100.65.1.1"}},
		Internet: []string{"far"},
		Inside:   []string{"100.64.0.0/15", "203.0.113.0/24"},
	})
	for _, f := range c.Families() {
		c.Host.Transfer(c.Server, f.Text(ServerAddress), 1e4)
		c.Server.Transfer(c.Node("far"), f.Text("100.100.7.7"), 1e4)
		c.Server.WaitReach("far", f.Text("100.100.8.8"))
	}
}
