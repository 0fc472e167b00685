package main

import (
	"cmp"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
)

func init() { register(newReplayCommand) }

type replayFlags struct {
	dumpFlags
	to, listen, asn, remoteASN      string
	routerID, localAddress, nextHop string
}

func newReplayCommand() *cobra.Command {
	var f replayFlags
	cmd := &cobra.Command{
		Use:   "replay FILE... --to ADDRESS --asn ASN",
		Short: "Announce an MRT table to a BGP speaker, for trials",
		Long: `Announce the best path of every prefix to one BGP speaker, and keep the session
up until stopped. Routes that the speaker sends are ignored.

` + dumpHelp,
		Example: `  asnfwd replay rib.mrt.gz --to 10.0.0.1 --asn 65000
  asnfwd replay rib.mrt.gz --peer AS2497 --to 192.0.2.2 --asn 2497 --remote-asn 65000 --next-hop 192.0.2.1`,
		Args: dumpOperands,
		RunE: func(cmd *cobra.Command, names []string) error {
			options, err := f.options()
			if err != nil {
				return err
			}
			options.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			source, err := f.read(cmd, names)
			if err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return plan.Replay(ctx, source.Dump, options, cmd.OutOrStdout())
		},
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.to, "to", "", "the speaker to announce to, `ADDRESS[:PORT]` (required)")
	flags.StringVar(&f.asn, "asn", "", "the `ASN` to speak as (required)")
	flags.StringVar(&f.remoteASN, "remote-asn", "", "the speaker's `ASN` (default: the same, which makes the session iBGP)")
	flags.StringVar(&f.listen, "listen", "", "wait at `ADDRESS[:PORT]` for the speaker to connect, instead of connecting")
	flags.StringVar(&f.localAddress, "local-address", "", "connect from this `ADDRESS`")
	flags.StringVar(&f.routerID, "router-id", "", "the BGP identifier, an `ADDRESS` (default: the local address)")
	flags.StringVar(&f.nextHop, "next-hop", "", "replace every next hop with this `ADDRESS`")
	return cmd
}

func (f *replayFlags) options() (o bgp.Options, err error) {
	if f.to == "" || f.asn == "" {
		return o, usagef("replay needs --to ADDRESS, the BGP speaker to announce to, and --asn ASN, the AS to speak as")
	}
	var to netip.AddrPort
	n := bgp.Neighbor{Feed: true, Passive: f.listen != "", Multihop: 255, HoldTime: 90 * time.Second}
	err = cmp.Or(
		parseFlag("to", f.to, parseEndpoint, &to),
		parseFlag("listen", f.listen, parseEndpoint, &o.Listen),
		parseFlag("asn", f.asn, config.ParseASN, &o.ASN),
		parseFlag("remote-asn", cmp.Or(f.remoteASN, f.asn), config.ParseASN, &n.ASN),
		parseFlag("router-id", f.routerID, config.ParseRouterID, &o.RouterID),
		parseFlag("local-address", f.localAddress, config.ParseAddress, &n.LocalAddress),
		parseFlag("next-hop", f.nextHop, config.ParseAddress, &n.NextHop),
	)
	if err == nil && to.Addr().IsUnspecified() {
		err = usagef("--to: 0.0.0.0 names no speaker; give its address")
	}
	if at := o.Listen.Addr(); at.IsValid() && !at.IsUnspecified() {
		n.LocalAddress = at
	}
	n.Address, n.Port = to.Addr(), to.Port()
	o.Neighbors = []bgp.Neighbor{n}
	return o, err
}

// parseFlag leaves *to alone if the flag was not given.
func parseFlag[T any](name, text string, parse func(string) (T, error), to *T) (err error) {
	if text == "" {
		return nil
	}
	if *to, err = parse(text); err != nil {
		return usagef("--%s: %w", name, err)
	}
	return nil
}

// parseEndpoint reads an address whose port defaults to BGP's.
func parseEndpoint(s string) (netip.AddrPort, error) {
	host, digits := s, "179"
	if strings.Count(s, ":") == 1 {
		host, digits, _ = strings.Cut(s, ":")
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || port == 0 {
		return netip.AddrPort{}, usagef("%q is not a port from 1 to 65535", digits)
	}
	addr, err := config.ParseAddress(cmp.Or(host, "0.0.0.0"))
	return netip.AddrPortFrom(addr, uint16(port)), err
}
