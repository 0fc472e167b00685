package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// programName tells our programs, of any version, from others.
const programName = "asnfwd"

var errForeign = errors.New("runs another XDP program")

func programID(link netlink.Link) ebpf.ProgramID {
	if xdp := link.Attrs().Xdp; xdp != nil {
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
	remedy := fmt.Sprintf("remove it with `ip link set %s xdp off`, or use datapath: tun", name)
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

// findEarlier returns the maps of an earlier program if they can be adopted.
// Otherwise it leaves that program to forward until Synced.
func (p *Program) findEarlier(spec *ebpf.CollectionSpec, o Options) (maps map[string]*ebpf.Map, err error) {
	for _, index := range o.Ports {
		link, program, err := inspect(index, o.Ours)
		if err != nil {
			closeAll(maps)
			return nil, err
		}
		if programID(link) != 0 {
			p.waiting[index] = true
		}
		if program != nil {
			if maps == nil {
				maps = adoptable(program, spec, o.encode())
			}
			_ = program.Close()
		}
	}
	if maps != nil {
		clear(p.waiting)
	}
	return maps, nil
}

// adoptable returns a program's maps, or nil unless they have our layout and
// their locators are from our range.
func adoptable(program *ebpf.Program, spec *ebpf.CollectionSpec, want boxSettings) map[string]*ebpf.Map {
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
		if about, err := m.Info(); err == nil && spec.Maps[about.Name] != nil && spec.Maps[about.Name].Compatible(m) == nil {
			maps[about.Name] = m
		} else {
			_ = m.Close()
		}
	}
	var have boxSettings
	if len(maps) == len(spec.Maps) && maps["settings"].Lookup(uint32(0), &have) == nil &&
		have.Layout == want.Layout && have.RangeFirst == want.RangeFirst && have.RangeMask == want.RangeMask {
		return maps
	}
	closeAll(maps)
	return nil
}

func closeAll(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close()
	}
}
