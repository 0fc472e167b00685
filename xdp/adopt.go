package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// programName identifies a box's program, of any version.
const programName = "asnfwd"

// layoutMaps are the maps that hold the table, which every program of this layout has.
var layoutMaps = []string{"trie", "targets", "sets", "exits", "lanes", "trie6", "targets6", "sets6", "exits6", "lanes6"}

var errForeign = errors.New("runs another XDP program")

func programID(link netlink.Link) ebpf.ProgramID {
	xdp := link.Attrs().Xdp
	if xdp != nil {
		return ebpf.ProgramID(xdp.ProgId)
	}
	return 0
}

// inspect returns an interface, and the box's program on it if there is one
// that this process may open. Anybody else's program is an error.
func inspect(index int, ours bool) (netlink.Link, *ebpf.Program, error) {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return nil, nil, fmt.Errorf("find interface %d: %w", index, err)
	}
	id, name := programID(link), link.Attrs().Name
	if id == 0 {
		return link, nil, nil
	}
	remedy := fmt.Sprintf("remove it with `ip link set %s xdp off`", name)
	program, err := ebpf.NewProgramFromID(id)
	if errors.Is(err, unix.EPERM) && ours {
		return link, nil, nil
	} else if err != nil {
		return nil, nil, fmt.Errorf("%s runs an XDP program that cannot be inspected (%w); %s", name, err, remedy)
	}
	if info, err := program.Info(); err != nil || info.Name != programName {
		return nil, nil, errors.Join(fmt.Errorf("%s %w (id %d); %s", name, errForeign, id, remedy), program.Close())
	}
	return link, program, nil
}

// findEarlier returns the maps of an earlier program if they can be adopted as they are,
// or upgraded from layout 2. Otherwise that program goes on forwarding until Synced.
func (p *Program) findEarlier(spec *ebpf.CollectionSpec, o Options) (maps map[string]*ebpf.Map, layout uint32, err error) {
	consider := func(program *ebpf.Program) {
		if program != nil && maps == nil {
			maps, layout = adoptable(program, spec, o.Settings)
		}
		_ = program.Close()
	}
	for _, index := range o.Ports {
		link, program, err := inspect(index, o.Ours)
		if err != nil {
			closeAll(maps)
			return nil, 0, err
		}
		consider(program)
		if programID(link) != 0 {
			p.earlier[index] = inDriver
		}
	}
	filtered := slices.Concat(o.Ports, o.Foreign)
	if segmenter, err := netlink.LinkByName(kernel.SegmenterRx); err == nil {
		p.tc.rx = segmenter.Attrs().Index
		filtered = append(filtered, p.tc.rx)
	}
	for _, index := range filtered {
		// Where filters cannot be listed, none can have been attached.
		found, _ := kernel.ReadAttachment(index)
		if found.Program != 0 {
			p.earlier[index] |= onTC
			program, _ := ebpf.NewProgramFromID(ebpf.ProgramID(found.Program)) // takes CAP_SYS_ADMIN
			consider(program)
		}
	}
	p.waiting = maps == nil && len(p.earlier) > 0
	return maps, layout, nil
}

// adoptable returns a program's maps, or nil unless we can read their layout and
// their locators are from our ranges.
func adoptable(program *ebpf.Program, spec *ebpf.CollectionSpec, s Settings) (_ map[string]*ebpf.Map, layout uint32) {
	maps, want := mapsOf(program), s.encode()
	// The settings of every layout start with these three fields.
	var have struct{ Layout, RangeFirst, RangeMask uint32 }
	if maps["settings"] != nil {
		settings, _ := maps["settings"].LookupBytes(uint32(0))
		_, _ = binary.Decode(settings, binary.NativeEndian, &have) // without it, the layout is 0
	}
	fits := have.Layout == 2 && maps["blocks"] != nil && maps["targets"] != nil && maps["exits"] != nil
	if have.Layout == want.Layout {
		// Within a layout, maps may be added that work when they start empty.
		fits = !slices.ContainsFunc(layoutMaps, func(name string) bool { return maps[name] == nil })
		for name, m := range maps {
			fits = fits && spec.Maps[name] != nil && spec.Maps[name].Compatible(m) == nil
		}
		var have6 boxSettings
		fits = fits && maps["settings"].Lookup(forIPv6, &have6) == nil && have6.Range6 == s.IPv6.encode().Range6
	}
	if !fits || have.RangeFirst != want.RangeFirst || have.RangeMask != want.RangeMask {
		closeAll(maps)
		return nil, 0
	}
	return maps, have.Layout
}

// mapsOf returns those of a program's maps that can be opened, by name.
func mapsOf(program *ebpf.Program) map[string]*ebpf.Map {
	info, err := program.Info()
	if err != nil {
		return nil
	}
	ids, _ := info.MapIDs()
	maps := map[string]*ebpf.Map{}
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			continue
		}
		if about, err := m.Info(); err == nil && maps[about.Name] == nil {
			maps[about.Name] = m
		} else {
			_ = m.Close()
		}
	}
	return maps
}

// upgrade copies the table from maps of layout 2 into this program's maps. Both datapaths
// then have the old table from the start, as after any restart.
func upgrade(maps map[string]*ebpf.Map, memory fwdtable.Memory) (err error) {
	var old fwdtable.Layout2
	for name, into := range map[string]*[]byte{"blocks": &old.Blocks, "targets": &old.Targets, "exits": &old.Exits} {
		if *into, err = mapInto(maps[name]); err != nil {
			return err
		}
		defer unix.Munmap(*into) //nolint:errcheck // it was mapped just now
	}
	fwdtable.Upgrade(old, memory)
	return nil
}

func closeAll(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close()
	}
}
