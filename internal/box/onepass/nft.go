package onepass

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables/expr"

	"github.com/asnfwd/asnfwd/internal/linux/nft"
)

const tableName = "asnfwd_transit"

// table returns the path's table of one family. It goes when the daemon does.
func table(family byte) nft.Table { return nft.Table{Family: family, Name: tableName, Owned: true} }

// batch is a transaction whose rules start with commentOut.
type batch struct{ nft.Batch }

// commentOut starts every rule. It matches every packet, and nft lists it as
// `iifname != "-" # "`, which makes the rest of the line a comment. A saved ruleset
// then loads, although nft cannot parse its own listing of a secmark, nor find our
// links while the box is not running.
var commentOut = nft.Compare(nft.Meta(expr.MetaKeyIIFNAME), expr.CmpOpNeq, nft.LinkName(`-" # `)...)

func (b *batch) rule(chain string, statements ...nft.Statement) {
	b.Rule(chain, commentOut, slices.Concat(statements...))
}

var native = binary.NativeEndian

func store(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1, SourceRegister: true} }

// hasBits compares the masked bits of the mark or the secmark.
func hasBits(key expr.MetaKey, value, mask uint32) nft.Statement {
	return nft.Masked(nft.Meta(key), nft.Word(mask), nft.Word(value&mask))
}

func set(key expr.MetaKey, value uint32) nft.Statement {
	return nft.Statement{&expr.Immediate{Register: 1, Data: nft.Word(value)}, store(key)}
}

func copyTo(to, from expr.MetaKey) nft.Statement { return nft.Statement{nft.Meta(from), store(to)} }
