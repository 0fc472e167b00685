package main

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
)

func init() { register(newReplayCommand) }

type replayFlags struct {
	dumpFlags
	to, listen, asn, remoteASN string
	routerID, localAddress     string
	nextHops                   []string
}

func newReplayCommand() *cobra.Command {
	var f replayFlags
	cmd := &cobra.Command{
		Use:   "replay FILE... --to ADDRESS --asn ASN",
		Short: "Announce a dumped table to a BGP speaker, for trials",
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
	flags.StringSliceVar(&f.nextHops, "next-hop", nil, "replace every next hop of its family with this `ADDRESS` (repeatable)")
	return cmd
}

func (f *replayFlags) options() (o speaker.Options, err error) {
	if f.to == "" || f.asn == "" {
		return o, cli.Usagef("replay needs --to ADDRESS, the BGP speaker to announce to, and --asn ASN, the AS to speak as")
	}
	var to netip.AddrPort
	n := policy.Neighbor{Feed: true, Passive: f.listen != "", Multihop: 255, HoldTime: 90 * time.Second}
	err = cmp.Or(
		parseFlag("to", f.to, parseEndpoint, &to),
		parseFlag("listen", f.listen, parseEndpoint, &o.Listen),
		parseFlag("asn", f.asn, config.ParseASN, &o.ASN),
		parseFlag("remote-asn", cmp.Or(f.remoteASN, f.asn), config.ParseASN, &n.ASN),
		parseFlag("router-id", f.routerID, config.ParseRouterID, &o.RouterID),
		parseFlag("local-address", f.localAddress, config.ParseAddress, &n.LocalAddress),
	)
	for _, text := range f.nextHops {
		var hop netip.Addr
		if err = cmp.Or(err, parseFlag("next-hop", text, config.ParseAddress, &hop)); hop.Is6() {
			n.NextHop6 = hop
		} else {
			n.NextHop = hop
		}
	}
	if err == nil && to.Addr().IsUnspecified() {
		err = cli.Usagef("--to: %s names no speaker; give its address", to.Addr())
	}
	at := o.Listen.Addr()
	if at.IsValid() && !at.IsUnspecified() {
		n.LocalAddress = at
	}
	n.Address, n.Port = to.Addr(), to.Port()
	o.Neighbors = []policy.Neighbor{n}
	return o, err
}

// parseFlag leaves *to alone if the flag was not given.
func parseFlag[T any](name, text string, parse func(string) (T, error), to *T) (err error) {
	if text == "" {
		return nil
	}
	if *to, err = parse(text); err != nil {
		return cli.Usagef("--%s: %w", name, err)
	}
	return nil
}

// parseEndpoint reads an address whose port defaults to BGP's.
func parseEndpoint(s string) (netip.AddrPort, error) {
	host, digits := s, "179"
	if h, p, err := net.SplitHostPort(s); err == nil {
		host, digits = h, p
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || port == 0 {
		return netip.AddrPort{}, cli.Usagef("%q is not a port from 1 to 65535", digits)
	}
	addr, err := config.ParseAddress(cmp.Or(host, "0.0.0.0"))
	return netip.AddrPortFrom(addr, uint16(port)), err
}
