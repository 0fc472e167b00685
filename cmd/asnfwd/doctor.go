package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/daemon"
	"github.com/asnfwd/asnfwd/internal/features"
	"github.com/asnfwd/asnfwd/internal/human"
)

func init() { register(newDoctorCommand) }

func newDoctorCommand() *cobra.Command {
	return cli.WithJSON(readsConfig(&cobra.Command{
		Use:   "doctor",
		Short: "Say what a box would do on this machine, and how to mend what is wrong",
		Long: `Look at the machine as the daemon would, changing nothing. Print the hook that
each port would get, and each setting that matters with the command that mends
it. The exit status is 1 if there is a warning or an error.`,
	}, func(cmd *cobra.Command, path string) error {
		cfg, err := loadConfig(path)
		if err != nil {
			return err
		}
		d, err := daemon.Diagnose(cfg, features.All)
		if err != nil {
			return err
		}
		d.Ports, d.Findings = cli.OrEmpty(d.Ports), cli.OrEmpty(d.Findings)
		if err := cli.Report(cmd, d, func(w io.Writer) { printDiagnosis(w, d) }); err != nil || d.Healthy {
			return err
		}
		if d.Datapath == "none" {
			return errors.New("the box would not start")
		}
		return errors.New("the box would start with warnings")
	}))
}

// portRows lists the ports' hooks, and if counted the packets that each took.
func portRows(all []control.Port, counted bool) [][]any {
	row := func(cells ...any) []any {
		if !counted {
			return slices.Delete(cells, 4, 7)
		}
		return cells
	}
	rows := [][]any{row("PORT", "SIDE", "KIND", "HOOK", "XDP", "TC", "TUN", "WHY")}
	for _, p := range all {
		n := p.Packets
		rows = append(rows, row(p.Name, p.Side, cmp.Or(p.Kind, "-"), p.Hook, human.Number(n.XDP), human.Number(n.TC), human.Number(n.TUN), p.Reason))
	}
	return rows
}

func printDiagnosis(w io.Writer, d datapath.Diagnosis) {
	if len(d.Ports) > 0 {
		cli.Columns(w, portRows(d.Ports, false))
		fmt.Fprintln(w)
	}
	var rows [][]any
	for _, level := range []ports.Level{ports.Fine, ports.Note, ports.Warning, ports.Fault} {
		for _, f := range d.Findings {
			if f.Level != level {
				continue
			}
			rows = append(rows, []any{f.Level, f.Subject, f.Text})
			if f.Advice != "" {
				rows = append(rows, []any{"", "", f.Advice})
			}
			if f.Command != "" {
				rows = append(rows, []any{"", "", "$ " + f.Command})
			}
		}
	}
	cli.Columns(w, rows)
}
