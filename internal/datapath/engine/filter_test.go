package engine

import (
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/vpn"
)

func TestFilter(t *testing.T) {
	packet := func(dst string, proto byte) []byte {
		b, a := make([]byte, 40), netip.MustParseAddr(dst)
		if a.Is4() {
			b[0], b[9] = 0x45, proto
			return slices.Replace(b, 16, 20, a.AsSlice()...)[:20]
		}
		b[0], b[6] = 0x60, proto
		return slices.Replace(b, 24, 40, a.AsSlice()...)
	}
	own := []netip.Prefix{netip.MustParsePrefix("100.64.0.1/32"), netip.MustParsePrefix("fd7a:115c:a1e0::1/128")}
	node := newFilter(vpn.Filter{Filtered: true, Dst: own})
	closed := newFilter(vpn.Filter{Filtered: true})
	open := newFilter(vpn.Filter{})
	const tcp, gre = 6, 47
	for _, c := range []struct {
		dst   string
		proto byte
		want  bool
	}{
		{"100.64.0.1", tcp, true},
		{"fd7a:115c:a1e0::1", tcp, true},
		{"100.64.0.1", gre, false},
		{"192.168.7.1", tcp, false},
		{"fd00::1", tcp, false},
	} {
		p := packet(c.dst, c.proto)
		if node.passes(p) != c.want || closed.passes(p) || !open.passes(p) {
			t.Errorf("%+v: a node's filter says %v, an empty one %v, and none %v", c, node.passes(p), closed.passes(p), open.passes(p))
		}
	}
}
