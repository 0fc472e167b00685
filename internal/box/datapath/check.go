package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/local"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Check reports whether the interfaces that are named can be ports. It changes nothing.
func Check(o Options) error {
	_, err := checkPorts(o)
	return err
}

// Warnings returns what would hamper a box though it starts. Unless it is for this
// machine, only its settings count.
func Warnings(o Options, thisMachine bool) []string {
	var links []kernel.Link
	if thisMachine {
		links, _ = kernel.Links() // Check reports a failure.
	}
	m := ports.Inspect(o.Box, links, newView(o, links, nil).boxes)
	findings := m.ExamineMTU()
	if thisMachine {
		findings = append(findings, m.ExamineNames()...)
	}
	if thisMachine && o.ipv6() {
		findings = append(findings, m.ExamineIPv6()...)
	}
	return findings.Warnings()
}

func checkPorts(o Options) ([]kernel.Link, error) {
	links, err := kernel.Links()
	if err != nil {
		return nil, err
	}
	for _, p := range ports.Find(o.Box, links) {
		if err := p.Check(links); err != nil && p.Carrier == "" {
			return nil, err
		}
	}
	if o.ipv6() {
		err = ports.CheckIPv6()
	}
	return links, err
}

// Reconfigure gives a running box other ports, and turns box.local on or off. It refuses
// an interface that cannot be a port. A failure after that shows as a warning, and is
// tried again.
func (d *Datapath) Reconfigure(box config.Box, neighbors []netip.Addr) error {
	box = box.WithVirtualPorts()
	running := d.view.Load().box
	samePorts := slices.Equal(box.Edge, running.Edge) && slices.Equal(box.Core, running.Core)
	if samePorts && !box.Local && !running.Local {
		return nil
	}
	if !samePorts {
		if _, err := checkPorts(Options{Box: box}); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.box.Edge, d.box.Core, d.box.Local, d.neighbors = box.Edge, box.Core, box.Local, neighbors
	d.followState(kernel.Change{Links: true}, false)
	return nil
}

func checkCapabilities() error {
	if missing := kernel.Lacking(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW); missing != "" {
		return fmt.Errorf("box: the process lacks %s; run it as root, or add that (docker: --cap-add, systemd: AmbientCapabilities=)", missing)
	}
	return nil
}

// takeLock makes the TUN link for ICMP, which only one process in a namespace
// can hold and none can leave behind.
func takeLock() (*tun.Queue, error) {
	if err := checkCapabilities(); err != nil {
		return nil, err
	}
	queues, err := tun.Create(icmpLink, 1)
	if err != nil {
		return nil, explainTUN(err)
	}
	return queues[0], nil
}

func explainTUN(err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("box: another asnfwd is already running a box in this network namespace (it holds the link %s); stop it first", icmpLink)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("box: %s is missing; run `modprobe tun`, and give a container --device %[1]s", tun.Path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("box: %w; allow the device (docker: --device %s, systemd: DeviceAllow=%[2]s rw)", err, tun.Path)
	}
	return fmt.Errorf("box: %w", err)
}

// Cleanup removes all that a box left in the kernel. It refuses while one runs.
func Cleanup(Options) error {
	lock, err := takeLock()
	if err != nil {
		return err
	}
	defer lock.Close()
	links, err := kernel.Links()
	if err != nil {
		return err
	}
	recorded, err := kernel.RecordedPrograms()
	if err != nil {
		return err
	}
	// The records go last, so that a failed attempt can be repeated.
	if err := removePrograms(links, recorded); err != nil {
		return err
	}
	return cmp.Or(kernel.RemoveSegmenter(), kernel.KeepNeighbors(nil, nil, nil, false), kernel.Install(), local.Remove(), kernel.RemoveReturn())
}
