package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newNamesCommand) }

func newNamesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "names", Short: "Map the names of architectures that are not IP to boxes"}
	cmd.AddCommand(
		editsName("add ARCHITECTURE NAME BOX...", "Send a name's frames to these boxes too", "ARCHITECTURE", "NAME", "BOX"),
		editsName("remove ARCHITECTURE NAME [BOX...]", "Take boxes from a name; with none, remove it", "ARCHITECTURE", "NAME"),
		newNamesListCommand(), newNamesWatchCommand())
	return cmd
}

func editsName(use, short string, needed ...string) *cobra.Command {
	return asksDaemon(&cobra.Command{
		Use: use, Short: short,
		Long: short + ".\nNAME is the key's bytes in hex. BOX is a box's name, router ID or neighbor address.",
		Args: func(cmd *cobra.Command, args []string) error {
			return operands(needed...)(cmd, args[:min(len(args), len(needed))])
		},
	}, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		req := control.NameRequest{Architecture: args[0], Name: args[1], Remove: cmd.Name() == "remove"}
		req.Boxes = strings.Fields(strings.ReplaceAll(strings.Join(args[2:], " "), ",", " "))
		if len(args) > 2 && len(req.Boxes) == 0 {
			return usagef("BOX is empty") // It must not remove the whole name.
		}
		n, err := d.(control.Names).EditName(cmd.Context(), req)
		if err != nil {
			return err
		}
		return report(cmd, n, func(w io.Writer) {
			if len(n.Boxes) == 0 {
				fmt.Fprintln(w, n.Architecture, n.Name, "is removed")
			} else {
				fmt.Fprintln(w, n.Architecture, n.Name, "goes to", strings.Join(n.Boxes, ", "))
			}
		})
	})
}

func newNamesListCommand() *cobra.Command {
	return asksDaemon(&cobra.Command{
		Use:   "list [ARCHITECTURE]",
		Short: "Show the names and their boxes",
		Args:  func(cmd *cobra.Command, args []string) error { return operands()(cmd, args[min(len(args), 1):]) },
	}, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		list, err := d.(control.Names).ListNames(cmd.Context(), strings.Join(args, ""))
		if err != nil {
			return err
		}
		return report(cmd, orEmpty(list), func(w io.Writer) {
			rows := [][]any{{"ARCHITECTURE", "NAME", "BOXES"}}
			for _, n := range list {
				rows = append(rows, []any{n.Architecture, n.Name, strings.Join(n.Boxes, ", ")})
			}
			columns(w, rows)
		})
	})
}

func newNamesWatchCommand() *cobra.Command {
	return asksDaemon(&cobra.Command{
		Use:   "watch ARCHITECTURE",
		Short: "Print each frame with an unknown name as a line of JSON",
		Args:  operands("ARCHITECTURE"),
	}, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		out := json.NewEncoder(cmd.OutOrStdout())
		return d.(control.Names).WatchNames(cmd.Context(), args[0], func(m control.Miss) error { return out.Encode(m) })
	})
}
