package node

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/internal/statefile"
	"github.com/asnfwd/asnfwd/internal/wake"
)

var relayFormat = statefile.Format{Name: "relay.json", Version: 1, Loss: "the relay has no key until a controller gives it again"}

// relayState is what a relay needs to resume after a restart without a controller.
type relayState struct {
	Version int    `json:"version"`
	Key     uint32 `json:"key"`
	// Programs are the IDs of the XDP programs that may be on the ports. A later
	// process may not be allowed to ask the kernel whose they are.
	Programs []uint32 `json:"programs"`
}

func (relayState) Check() error { return nil }

// Relay is a running relay. Any goroutine may call its methods.
type Relay struct {
	node
	relay *forward.Relay
	key   uint32 // guarded by mu

	// These belong to the goroutine that surveys.
	file   *statefile.File
	stored relayState
	// unloaded is the reason why no XDP program is loaded, or empty.
	unloaded string
}

// OpenRelay starts a relay. An XDP program that an earlier process left goes on
// forwarding until this one knows its key and its neighbors.
func OpenRelay(o Options) (_ *Relay, err error) {
	links, err := CheckPorts("relay.ports", o.Ports)
	if err != nil {
		return nil, err
	}
	r := &Relay{}
	r.file, r.stored = statefile.Open[relayState](o.StateDir, relayFormat)
	r.key = r.stored.Key
	r.init(o, lldp.Facts{Key: r.key})
	if r.relay, err = loadForwarder(&r.node, "relay.datapath", forward.NewRelay); err != nil {
		r.close(true)
		return nil, err
	}
	defer func() {
		ours := r.relay.Program()
		if err != nil {
			err = errors.Join(err, detach(func(id uint32) bool { return id == ours }))
			r.close(true)
		}
	}()
	r.unloaded = r.reason
	r.recordResult("reading the key", r.file.Fault())
	if err := r.relay.SetKey(r.key); err != nil {
		return nil, err
	}
	r.recall(slices.ContainsFunc(links, func(l netlink.Link) bool { return forward.ProgramOn(l) != 0 }))
	if err := r.attach(links); err != nil && o.Datapath == xdp {
		return nil, fmt.Errorf("relay.datapath: %w; or use datapath: auto", err)
	}
	r.start(r.survey)
	return r, nil
}

func (r *Relay) survey() {
	var links []netlink.Link
	for _, name := range r.options.Ports {
		if link, err := netlink.LinkByName(name); err == nil {
			links = append(links, link)
		}
	}
	_ = r.attach(links) // It becomes the reason for the portable path.
}

// attach gives each port the program, if there is one and the port takes it.
func (r *Relay) attach(links []netlink.Link) (failed error) {
	r.mu.Lock()
	key, informed := r.key, r.listened && r.key != 0
	r.mu.Unlock()
	ours := r.relay.Program()
	r.store(key, ours)
	for _, link := range links {
		switch id := forward.ProgramOn(link); {
		case id == ours:
		case id != 0 && !forward.IsOurs(id, r.stored.Programs):
			failed = cmp.Or(failed, fmt.Errorf("%s runs another XDP program (id %d); remove it with `ip link set %[1]s xdp off`", link.Attrs().Name, id))
		case id == 0 || informed:
			failed = cmp.Or(failed, r.relay.Attach(link))
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reason = r.unloaded
	if failed != nil && r.reason == "" {
		r.reason = failed.Error()
	}
	for _, p := range r.ports {
		p.Self.Survives = r.reason == ""
	}
	return failed
}

func (r *Relay) store(key, program uint32) {
	next := relayState{relayFormat.Version, key, r.stored.Programs}
	if program != 0 && !slices.Contains(next.Programs, program) {
		const kept = 8 // more than the restarts that may pass before one attaches
		next.Programs = append([]uint32{program}, next.Programs[:min(len(next.Programs), kept)]...)
	} else if key == r.stored.Key {
		return
	}
	err := r.file.Save(next)
	r.recordResult("storing the key", err)
	r.recordResult("reading the key", r.file.Fault())
	if err == nil {
		r.stored = next
	}
}

// Take applies a controller's grant of a key.
func (r *Relay) Take(g message.Grant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.Replaces != r.key || g.Key == r.key || int(g.Key) <= len(r.ports) {
		return
	}
	err := r.relay.SetKey(g.Key)
	r.recordResultLocked("setting the key", err)
	if err != nil {
		return
	}
	r.key = g.Key
	r.options.Log.Info("took a key", "key", g.Key)
	for _, p := range r.ports {
		p.Self.Key = g.Key
	}
	wake.Signal(r.resurvey)
	wake.Signal(r.changed)
}

// Report returns what to tell the controllers, or false if it is too early.
func (r *Relay) Report() (message.Report, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	report, ok := r.report()
	report.Key = r.key
	return report, ok
}

// Status returns the relay's state.
func (r *Relay) Status() Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.status()
	if r.key == 0 {
		s.Waiting = "waiting for a key from a route server that names this relay with `role: relay`"
	}
	return s
}

// Close stops the daemon's part. An XDP program goes on forwarding.
func (r *Relay) Close() error {
	r.close(r.Status().Datapath == xdp)
	return nil
}

// CleanupRelay removes the XDP programs that a relay left.
func CleanupRelay(stateDir string) error {
	_, stored := statefile.Open[relayState](stateDir, relayFormat)
	return detach(func(id uint32) bool { return forward.IsOurs(id, stored.Programs) })
}

func detach(matches func(program uint32) bool) error {
	links, err := linux.Consistent(netlink.LinkList)
	for _, link := range links {
		id := forward.ProgramOn(link)
		if id != 0 && matches(id) {
			err = errors.Join(err, forward.Detach(link))
		}
	}
	return err
}
