package xdp

import "github.com/asnfwd/asnfwd/internal/box/fwdtable"

// Table is the forwarding table that a Program reads. One goroutine fills it
// with Apply and SetPlace; any may call Lookup and Traffic meanwhile.
type Table = fwdtable.Table
