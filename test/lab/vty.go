package lab

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"time"
)

// Ask sends commands to one of FRR's daemons, and returns what the last printed.
// It speaks vtysh's protocol, since starting vtysh costs a tenth of a second.
func (f *FRR) Ask(daemon string, commands ...string) (answer string) {
	l := f.Node.lab
	l.t.Helper()
	conn, err := net.Dial("unix", filepath.Join(f.Node.Dir, "run/frr", daemon+".vty"))
	l.check(err)
	defer conn.Close()
	l.check(conn.SetDeadline(time.Now().Add(l.Patience)))
	in := bufio.NewReader(conn)
	for _, command := range append([]string{"enable"}, commands...) {
		_, err = io.WriteString(conn, command+"\x00")
		l.check(err)
		// An answer ends in three zeros and a status.
		answer, err = in.ReadString(0)
		l.check(err)
		var end [3]byte
		_, err = io.ReadFull(in, end[:])
		l.check(err)
		answer = strings.TrimSuffix(answer, "\x00")
		if end[2] != 0 {
			l.check(fmt.Errorf("%s in %s refused %q: %s", daemon, f.Node.Name, command, answer))
		}
	}
	return answer
}
