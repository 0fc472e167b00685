package datapath

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/flat"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// drivers holds what the ports' drivers can do, by interface index. A port is
// missing if the kernel cannot say.
type drivers map[int]kernel.XDPFeatures

func readDrivers(v *view) drivers {
	all := drivers{}
	for index := range v.byIndex {
		if features, err := kernel.ReadXDPFeatures(index); err == nil {
			all[index] = features
		}
	}
	return all
}

// chooseKind sets the table, the reason and, for XDP, the attached program.
func (d *Datapath) chooseKind() error {
	wanted := d.options.Box.Datapath
	d.reason = "box.datapath is " + wanted
	if wanted != "tun" {
		err := d.tryXDP(wanted == "xdp")
		switch {
		case err == nil:
			if wanted != "xdp" {
				d.reason = "every port supports native XDP"
			}
			for _, f := range d.families {
				f.table = [...]*flat.Table{ipv4: d.fast.program.Table(), ipv6: d.fast.program.Table6()}[f.index]
			}
			return nil
		case wanted == "xdp":
			return fmt.Errorf("box.datapath: %s", oneLine(err))
		}
		d.reason = oneLine(err)
	}
	d.families[ipv4].table = flat.New()
	if d.options.ipv6() {
		d.families[ipv6].table = flat.New6(d.families[ipv6].locators)
	}
	return nil
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

// tryXDP puts up with objections if forced; they then become warnings.
func (d *Datapath) tryXDP(forced bool) (err error) {
	v := d.view.Load()
	if missing := lacking(loadBPF, perfmon); missing != "" && !kernel.HasCapability(unix.CAP_SYS_ADMIN) {
		return fmt.Errorf("XDP needs %s, which the process lacks; run it as root, add that, or use datapath: tun", missing)
	}
	if obstacle := v.obstacle(readDrivers(v), forced); obstacle != "" {
		return errors.New(obstacle)
	}
	d.fast, err = openFastPath(v, d.promises(), d.inherited)
	return err
}

// obstacle says why XDP is not to be used, or nothing.
func (v *view) obstacle(features drivers, forced bool) string {
	for _, p := range v.ports {
		f, known := features[p.Index]
		switch {
		case p.MAC == nil:
			return fmt.Sprintf("%s is not an Ethernet interface, which XDP needs; use datapath: tun", p.Name)
		case known && !f.Redirects:
			return fmt.Sprintf("the driver of %s (%s) cannot forward with native XDP; use datapath: tun", p.Name, p.Kind)
		case !known && p.Kind == "veth" && !forced:
			return fmt.Sprintf("this kernel does not say whether the peer of %s takes XDP frames; if it has GRO on, set box.datapath to xdp", p.Name)
		}
	}
	if !forced {
		// A physical port's driver may offer to transmit only once it runs a program.
		for _, p := range v.ports {
			if p.Kind != "veth" {
				delete(features, p.Index)
			}
		}
		if objections := v.objections(features); len(objections) > 0 {
			return objections[0]
		}
	}
	return ""
}

// objections lists where XDP can run but does not do all that TUN does.
func (v *view) objections(features drivers) (all []string) {
	object := func(format string, args ...any) { all = append(all, fmt.Sprintf(format, args...)) }
	if filter, err := kernel.TransitFilter(v.hasIPv6()); filter != "" {
		object("XDP takes packets past %s; remove it if it is not meant for transit traffic", filter)
	} else if err != nil {
		object("XDP might take packets past a filter (%v); run the box in the group root (systemd: SupplementaryGroups=root)", err)
	}
	for _, p := range v.ports {
		if f, known := features[p.Index]; known && !f.Transmits && p.Kind == "veth" {
			object("the peer of %s would drop XDP frames, so what leaves by it goes through TUN; with both ends up, turn GRO off and on at the peer (`ethtool -K PEER gro on`)", p.Name)
		} else if known && !f.Transmits && p.Up {
			object("the driver of %s does not send XDP frames, so what leaves by it goes through TUN; use another interface", p.Name)
		}
		if p.Side == translate.Edge && p.StrictSource {
			object("XDP does not enforce the strict rp_filter of %s; set it to 2 if you do not rely on it", p.Name)
		}
		carried := slices.IndexFunc(v.links, func(l kernel.Link) bool { return p.Index != 0 && l.Parent == p.Index && l.Kind == "vlan" })
		if carried >= 0 {
			object("%s carries the VLAN %s, whose frames XDP takes for untagged ones if the driver strips tags; give the box a port without VLANs", p.Name, v.links[carried].Name)
		}
	}
	return all
}
