package firewall

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// socketBuffer holds the largest batch, and the kernel's echo of it.
const socketBuffer = 8 << 20

// The same rules are kept in two tables, and a packet must pass both.
var (
	// mainTable outlives the process, but anybody can change or delete it.
	mainTable = &nftables.Table{Family: nftables.TableFamilyINet, Name: "asnfwd_firewall"}

	// guardTable is owned by our netlink socket. The kernel lets nobody else
	// change it, skips it in `nft flush ruleset`, and deletes it with the socket.
	// It filters while mainTable is being repaired.
	//
	// The name ends in a space on purpose. Operators save `nft list ruleset` and
	// load it again, which would fail if the file named a table that we own. The
	// space is lost in the file, so nft makes a table of its own, which goes when
	// nft exits.
	guardTable = &nftables.Table{Family: nftables.TableFamilyINet, Name: "asnfwd_firewall_guard "}
)

// tableWriter writes one table over a netlink socket of its own.
type tableWriter struct {
	table  *nftables.Table
	conn   *nftables.Conn
	socket *netlink.Conn
	// portID identifies the socket in the kernel's notifications.
	portID uint32
}

// write replaces the table's rules in one transaction.
func (w *tableWriter) write(rules ruleset) error {
	// The chains stay and only their rules change, so that no packet falls
	// between an old hook and a new one. That fails if somebody has put another
	// chain under one of our names, and then the table is made anew.
	err := w.commit(rules, false)
	if err != nil {
		err = w.commit(rules, true)
	}
	if err == nil {
		return nil
	}
	// A batch fails with one error for each rule. The first is enough.
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	return fmt.Errorf("writing the nftables table %s: %w", w.table.Name, err)
}

func (w *tableWriter) commit(rules ruleset, recreate bool) error {
	if w.conn == nil {
		if err := w.open(); err != nil {
			w.close()
			return err
		}
	}
	if w.table != guardTable {
		w.conn.AddTable(w.table)
		if recreate {
			w.conn.DelTable(w.table)
			w.conn.AddTable(w.table)
		}
	}
	w.conn.FlushTable(w.table)
	rules.addTo(w.conn, w.table)
	err := w.conn.Flush()
	if err != nil {
		w.close() // Replies may be left unread.
	}
	return err
}

func (w *tableWriter) open() (err error) {
	w.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(w.prepare))
	if err == nil && w.table == guardTable {
		err = w.createOwned()
	}
	return err
}

func (w *tableWriter) prepare(socket *netlink.Conn) error {
	w.socket = socket
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) {
		// Without these, only a long list of ports fails.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
		address, _ := unix.Getsockname(int(fd))
		if address, ok := address.(*unix.SockaddrNetlink); ok {
			w.portID = address.Pid
		}
	})
}

// createOwned makes the table with NFT_TABLE_F_OWNER, a flag that the nftables
// library cannot set.
func (w *tableWriter) createOwned() error {
	const ownerFlag = 2
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(w.table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: []byte{0, 0, 0, ownerFlag}},
	})
	if err != nil {
		return err
	}
	batch := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	_, err = w.socket.SendMessages([]netlink.Message{
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: batch},
		{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: netlink.Request | netlink.Acknowledge | netlink.Create},
			Data:   slices.Concat([]byte{byte(w.table.Family), unix.NFNETLINK_V0, 0, 0}, attributes),
		},
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: batch},
	})
	if err == nil {
		_, err = w.socket.Receive()
	}
	return err
}

func (w *tableWriter) close() {
	if w.conn != nil {
		_ = w.conn.CloseLasting()
		w.conn = nil
	}
}

// remove deletes the table that a firewall has left, if there is one.
func remove() error {
	var conn nftables.Conn
	// Whoever cannot list tables, for want of nftables or of rights, has made none.
	if _, err := conn.ListTableOfFamily(mainTable.Name, mainTable.Family); err != nil {
		return nil
	}
	conn.DelTable(mainTable)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("deleting the nftables table %s: %w", mainTable.Name, err)
	}
	return nil
}
