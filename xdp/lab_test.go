package xdp

import (
	"net"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

var (
	addr          = netip.MustParseAddr
	originLocator = addr("11.0.254.176")
	usual         = Settings{Range: fib.DefaultRange().Prefix(), Protocol: 254}
)

// box is the program in a lab node, with nothing behind it but the kernel.
// The node's ports are edge or core as their names begin.
type box struct {
	*Program
	node  *lab.Node
	ports map[string]*Port
	// family is IPv6 if that is on. The twins of addresses are then used.
	family lab.Family
}

func newBox(t testing.TB, node *lab.Node, s Settings, names ...string) *box {
	t.Helper()
	b := &box{node: node, ports: map[string]*Port{}}
	if s.IPv6.Range.IsValid() {
		b.family = lab.IPv6
	}
	o := Options{Settings: s}
	for _, name := range names {
		link := linkOf(node, name)
		b.ports[name] = &Port{Index: link.Index, MAC: link.HardwareAddr, Side: translate.Edge, MultiBuffer: true}
		if name[0] == 'c' {
			b.ports[name].Side = translate.Core
		}
		o.Ports = append(o.Ports, link.Index)
	}
	node.Must(func() (err error) {
		b.Program, err = Open(o)
		return err
	})
	t.Cleanup(func() { b.Close() })
	b.setPorts()
	return b
}

func linkOf(node *lab.Node, name string) (link *net.Interface) {
	node.Must(func() (err error) {
		link, err = net.InterfaceByName(name)
		return err
	})
	return link
}

func (b *box) setPorts() {
	var ports []Port
	for _, p := range b.ports {
		ports = append(ports, *p)
	}
	b.node.Must(func() error { return b.SetPorts(ports) })
	// Or the program would go by the old ones until the jiffy ends.
	for cpu := range b.eachCPU {
		clear(cpu.Ports[:])
	}
}

func (b *box) familyTable() *Table { return [...]*Table{b.Table(), b.Table6()}[b.family] }

func (b *box) count(c translate.Counter) uint64 {
	return [...]uint64{b.Count(c), b.Count6(c)}[b.family]
}

func (b *box) route(prefix string, id fib.TargetID, target fib.Target, alternates ...netip.Addr) {
	target.OriginLocator = b.family.Addr(target.OriginLocator)
	b.familyTable().Apply(fib.Changes{
		Targets:    []fib.TargetChange{{ID: id, Target: target}},
		Alternates: []fib.Alternates{{ID: id, Exits: alternates}},
		Prefixes:   []fib.PrefixChange{{Prefix: b.family.Prefix(netip.MustParsePrefix(prefix)), ID: id}},
	})
}

func (b *box) counters(t *testing.T) [translate.NumCounters]uint64 {
	t.Helper()
	counters, err := b.Counters()
	if err != nil {
		t.Fatal(err)
	}
	return counters
}
