package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/human"
	"github.com/asnfwd/asnfwd/internal/offline/capture"
)

func init() { register(newPcapCommand) }

type pcapFlags struct {
	dumpFlags
	config string
	tables []string
}

func newPcapCommand() *cobra.Command {
	var f pcapFlags
	const files = `IN is a pcap or pcapng file as tcpdump or Wireshark writes it, plain or
compressed, and OUT gets the same kind; - is standard input or output.
TTLs stay as they are, no MTU applies, and no packet is left out.`
	translate := &cobra.Command{
		Use:   "translate -c FILE IN OUT",
		Short: "Translate the packets of a capture file",
		Long:  "Translate packets as an edge port would, by box.static, box.native and --table.\n\n" + files,
		Example: `  asnfwd pcap translate -c box.yaml edge.pcap core.pcap
  asnfwd pcap translate -c box.yaml --table rib.mrt.gz edge.pcap core.pcap`,
		RunE: f.with(f.translating),
	}
	translate.Flags().StringArrayVar(&f.tables, "table", nil, "also use the routes of this MRT `FILE` (repeatable)")
	f.add(translate)
	restore := &cobra.Command{
		Use:     "restore -c FILE IN OUT",
		Short:   "Restore the packets of a capture file",
		Long:    "Restore packets, and rewrite ICMP errors about them, as a core port would.\n\n" + files,
		Example: `  asnfwd pcap restore -c box.yaml core.pcapng plain.pcapng`,
		RunE:    f.with(func(_ *cobra.Command, c *config.Config) (capture.Work, error) { return capture.Restoring(c), nil }),
	}
	group := &cobra.Command{Use: "pcap", Short: "Do a box's work on a capture file"}
	for _, cmd := range []*cobra.Command{translate, restore} {
		cmd.Args = cli.Operands("IN", "OUT")
		cmd.Flags().StringVarP(&f.config, "config", "c", "", "the box's configuration `FILE`")
		group.AddCommand(cli.WithJSON(cmd))
	}
	return group
}

func (f *pcapFlags) translating(cmd *cobra.Command, c *config.Config) (capture.Work, error) {
	if len(f.tables) == 0 {
		if c.Box == nil || len(c.Box.Static) == 0 {
			return nil, fmt.Errorf("%s: no prefix has a locator; add box.static, or give a routing table with --table", f.config)
		}
		return capture.Translating(c, nil)
	}
	source, err := f.read(cmd, f.tables)
	if err != nil {
		return nil, err
	}
	return capture.Translating(c, source.Routes())
}

func (f *pcapFlags) with(prepare func(*cobra.Command, *config.Config) (capture.Work, error)) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if f.config == "" {
			return cli.Usagef("%s needs -c FILE", cmd.Name())
		}
		if existing, err := os.Stat(args[1]); err == nil && existing.Mode().IsRegular() {
			for _, name := range append([]string{args[0], f.config}, f.tables...) {
				if input, err := os.Stat(name); err == nil && os.SameFile(input, existing) {
					return cli.Usagef("OUT would overwrite the input %s; name another file", name)
				}
			}
		}
		c, err := loadConfig(f.config)
		if err != nil {
			return err
		}
		work, err := prepare(cmd, c)
		if err != nil {
			return err
		}
		summary, err := rewriteCapture(cmd, args[0], args[1], work)
		if err != nil {
			return err
		}
		for _, remark := range summary.Remarks() {
			fmt.Fprintf(cmd.ErrOrStderr(), "asnfwd: note: %s\n", remark)
		}
		if args[1] == "-" {
			cmd.SetOut(cmd.ErrOrStderr())
		}
		return cli.Report(cmd, summary, func(w io.Writer) { printCaptureSummary(w, summary) })
	}
}

func rewriteCapture(cmd *cobra.Command, from, to string, work capture.Work) (capture.Summary, error) {
	in := cmd.InOrStdin()
	if from != "-" {
		file, err := os.Open(from)
		if err != nil {
			return capture.Summary{}, err
		}
		defer file.Close()
		in = file
	}
	var out *os.File
	summary, err := capture.Rewrite(in, func() (_ io.Writer, err error) {
		if to == "-" {
			return cmd.OutOrStdout(), nil
		}
		out, err = os.Create(to)
		return out, err
	}, work)
	if err != nil && !errors.As(err, new(*os.PathError)) {
		err = fmt.Errorf("%s: %w", from, err)
	}
	if out != nil {
		err = cmp.Or(err, out.Close())
	}
	return summary, err
}

func printCaptureSummary(w io.Writer, s capture.Summary) {
	rows := [][]any{{"packets", human.Number(s.Packets)}}
	add := func(name string, n int) {
		if n > 0 {
			rows = append(rows, []any{name, human.Number(n)})
		}
	}
	add("translated", s.Translated)
	add("restored", s.Restored)
	add("ICMP errors rewritten", s.ICMPRewritten)
	for _, reason := range slices.Sorted(maps.Keys(s.Reasons)) {
		add("unchanged: "+reason, s.Reasons[reason])
	}
	cli.Columns(w, rows)
}
