package firewall

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux/nft"
)

// The same rules are kept in two tables, and a packet must pass both.
var (
	// mainTable outlives the process, but anybody can change or delete it.
	mainTable = nft.Table{Family: unix.NFPROTO_INET, Name: "asnfwd_firewall"}
	// guardTable lasts only as long as the process, but nobody else can change it.
	// It filters while mainTable is being repaired.
	guardTable = nft.Table{Family: unix.NFPROTO_INET, Name: "asnfwd_firewall_guard", Owned: true}
)

// writeTable replaces a table's rules in one transaction.
func writeTable(conn *nft.Conn, table nft.Table, rules ruleset) (err error) {
	// The chains stay and only their rules change, so that no packet falls
	// between an old hook and a new one. That fails if somebody has put another
	// chain under one of our names, and then the table is made anew.
	for _, recreate := range []bool{false, true} {
		var b nft.Batch
		if recreate {
			b.Delete(table)
		}
		rules.addTo(&b, table)
		if err = conn.Commit(&b); err == nil {
			return nil
		}
	}
	return fmt.Errorf("writing the nftables table %s: %w", table.Name, err)
}

// remove deletes the table that a firewall has left, if there is one.
func remove() error {
	if !mainTable.Exists() {
		return nil
	}
	conn, err := nft.Open()
	if err == nil {
		defer conn.Close()
		var b nft.Batch
		b.Delete(mainTable)
		err = conn.Commit(&b)
	}
	if err != nil {
		return fmt.Errorf("deleting the nftables table %s: %w", mainTable.Name, err)
	}
	return nil
}
