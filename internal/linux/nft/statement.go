package nft

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Statement is a condition or an action of a rule. Each element is an expr.Any or
// a Forward. Values pass from one to the next in register 1.
type Statement []any

// Forward sends a packet to the link whose index is in register 1.
type Forward struct{}

// Accept is the verdict accept.
var Accept = Verdict(expr.VerdictAccept, "")

// Verdict ends a rule. The chain is that of a jump or a goto.
func Verdict(kind expr.VerdictKind, chain string) Statement {
	return Statement{&expr.Verdict{Kind: kind, Chain: chain}}
}

// GoTo goes on in another chain, and does not come back.
func GoTo(chain string) Statement { return Verdict(expr.VerdictGoto, chain) }

// Word returns a number as a register holds it.
func Word(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

// LinkName returns a link's name as a register holds it.
func LinkName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

// Meta loads a fact about the packet.
func Meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

// Payload loads bytes of the packet.
func Payload(base expr.PayloadBase, offset, length int) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: uint32(offset), Len: uint32(length)}
}

// Compare matches a loaded value against a constant.
func Compare(load expr.Any, op expr.CmpOp, value ...byte) Statement {
	return Statement{load, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

// Equals matches if a loaded value is equal to a constant.
func Equals(load expr.Any, value ...byte) Statement { return Compare(load, expr.CmpOpEq, value...) }

// CompareMasked is Compare for some bits of the loaded value.
func CompareMasked(load expr.Any, mask []byte, op expr.CmpOp, value []byte) Statement {
	and := &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
	return append(Statement{load}, Compare(and, op, value...)...)
}

// Masked is Equals for some bits of the loaded value.
func Masked(load expr.Any, mask, value []byte) Statement {
	return CompareMasked(load, mask, expr.CmpOpEq, value)
}

// Protocol matches the transport protocol.
func Protocol(p int) Statement { return Equals(Meta(expr.MetaKeyL4PROTO), byte(p)) }

// PortRange matches the port at an offset in the transport header.
func PortRange(offset int, first, last uint16) Statement {
	port := Payload(expr.PayloadBaseTransportHeader, offset, 2)
	from, to := binary.BigEndian.AppendUint16(nil, first), binary.BigEndian.AppendUint16(nil, last)
	if first == last {
		return Equals(port, from...)
	}
	return Statement{port, &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: from, ToData: to}}
}
