package carry

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/carry/names"
)

func newNamesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "names", Short: "Map the names of architectures that are not IP to boxes"}
	cmd.AddCommand(
		editsName("add ARCHITECTURE NAME BOX...", "Send a name's frames to these boxes too", "ARCHITECTURE", "NAME", "BOX"),
		editsName("remove ARCHITECTURE NAME [BOX...]", "Take boxes from a name; with none, remove it", "ARCHITECTURE", "NAME"),
		newNamesListCommand(), newNamesWatchCommand())
	return cmd
}

func editsName(use, short string, needed ...string) *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use: use, Short: short,
		Long: short + ".\nNAME is the key's bytes in hex. BOX is a box's name, router ID or neighbor address.",
		Args: func(cmd *cobra.Command, args []string) error {
			return cli.Operands(needed...)(cmd, args[:min(len(args), len(needed))])
		},
	}, func(cmd *cobra.Command, d *control.Client, args []string) error {
		req := names.NameRequest{Architecture: args[0], Name: args[1], Remove: cmd.Name() == "remove"}
		req.Boxes = cli.CommaList(strings.Join(args[2:], " "))
		if len(args) > 2 && len(req.Boxes) == 0 {
			return cli.Usagef("BOX is empty") // It must not remove the whole name.
		}
		n, err := control.Call[names.Name](cmd.Context(), d, editRoute, req)
		if err != nil {
			return err
		}
		return cli.Report(cmd, n, func(w io.Writer) {
			if len(n.Boxes) == 0 {
				fmt.Fprintln(w, n.Architecture, n.Name, "is removed")
			} else {
				fmt.Fprintln(w, n.Architecture, n.Name, "goes to", strings.Join(n.Boxes, ", "))
			}
		})
	})
}

func newNamesListCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "list [ARCHITECTURE]",
		Short: "Show the names and their boxes",
		Args:  func(cmd *cobra.Command, args []string) error { return cli.Operands()(cmd, args[min(len(args), 1):]) },
	}, func(cmd *cobra.Command, d *control.Client, args []string) error {
		list, err := control.Call[[]names.Name](cmd.Context(), d, listRoute, strings.Join(args, ""))
		if err != nil {
			return err
		}
		return cli.Report(cmd, cli.OrEmpty(list), func(w io.Writer) {
			rows := [][]any{{"ARCHITECTURE", "NAME", "BOXES"}}
			for _, n := range list {
				rows = append(rows, []any{n.Architecture, n.Name, strings.Join(n.Boxes, ", ")})
			}
			cli.Columns(w, rows)
		})
	})
}

func newNamesWatchCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "watch ARCHITECTURE",
		Short: "Print each frame with an unknown name as a line of JSON",
		Args:  cli.Operands("ARCHITECTURE"),
	}, func(cmd *cobra.Command, d *control.Client, args []string) error {
		out := json.NewEncoder(cmd.OutOrStdout())
		return control.Receive(cmd.Context(), d, watchRoute, args[0], func(m names.Miss) error {
			if m.Name == "" {
				return nil // This only starts the reply.
			}
			return out.Encode(m)
		})
	})
}
