package loader

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// This file spells the parts of firewall rules. Each test loads a value into the first register, and compares it.

// A clause is a test or an action in a rule.
type clause = []expr.Any

var (
	accept = clause{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop   = clause{&expr.Verdict{Kind: expr.VerdictDrop}}
)

func addRule(conn *nftables.Conn, chain *nftables.Chain, clauses ...clause) {
	conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: slices.Concat(clauses...)})
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

// transport loads bytes of the transport header, or of what follows it.
func transport(offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: length}
}

func compare(load expr.Any, op expr.CmpOp, value []byte) clause {
	return clause{load, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

func equal(load expr.Any, value []byte) clause { return compare(load, expr.CmpOpEq, value) }

func isProto(proto byte) clause { return equal(meta(expr.MetaKeyL4PROTO), []byte{proto}) }

func fromPort(proto byte, port uint16) clause {
	return append(isProto(proto), equal(transport(0, 2), bigEndian(port))...)
}

func isICMPv6(first, last byte) clause {
	types := &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: []byte{first}, ToData: []byte{last}}
	return append(isProto(unix.IPPROTO_ICMPV6), transport(0, 1), types)
}

func bigEndian(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }

func native(n int) []byte { return binary.NativeEndian.AppendUint32(nil, uint32(n)) }
