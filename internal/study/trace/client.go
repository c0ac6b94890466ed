package trace

import (
	"cmp"
	"net/netip"
	"slices"
)

type connKey struct {
	first, second netip.AddrPort // first sent the first packet seen
	proto         uint8
}

type connection struct {
	connKey
	packets int
	opener  int // +1 if first is known to be the client, as by a SYN, and -1 if second is
}

// connections numbers a capture's connections and finds which end of each is the client.
type connections struct {
	index map[connKey]uint32
	list  []connection
}

// add returns a packet's connection, and whether the packet goes the way of that connection's first.
func (c *connections) add(h *Headers) (id uint32, forward bool) {
	key := connKey{netip.AddrPortFrom(h.Src, h.SrcPort), netip.AddrPortFrom(h.Dst, h.DstPort), h.Proto}
	id, forward = c.index[key]
	if !forward {
		var known bool
		id, known = c.index[connKey{key.second, key.first, key.proto}]
		if !known {
			if c.index == nil {
				c.index = map[connKey]uint32{}
			}
			id, forward = uint32(len(c.list)), true
			c.index[key] = id
			c.list = append(c.list, connection{connKey: key})
		}
	}
	c.list[id].packets++
	if h.Opens {
		c.list[id].opener = sign(forward)
	}
	return id, forward
}

func sign(positive bool) int {
	if positive {
		return 1
	}
	return -1
}

// evidence is positive if the connection's first sender looks like its client, and larger the surer that is.
func (c *connection) evidence() int {
	service := func(a netip.AddrPort) bool { return a.Port() < 1024 }
	ephemeral := func(a netip.AddrPort) bool { return a.Port() >= 32768 }
	switch {
	case c.opener != 0:
		return 8 * c.opener
	case service(c.first) != service(c.second):
		return 8 * sign(service(c.second))
	case c.first.Addr().IsPrivate() != c.second.Addr().IsPrivate():
		return 4 * sign(c.first.Addr().IsPrivate())
	case ephemeral(c.first) != ephemeral(c.second):
		return 2 * sign(ephemeral(c.first))
	}
	return 1
}

// guessed reports whether nothing but the order of the first packets says who the client is.
func (c *connections) guessed() bool {
	return !slices.ContainsFunc(c.list, func(conn connection) bool { return conn.evidence() != 1 })
}

// orient returns the client, the connections' ends, and for each whether its first packet came from the server.
// Connections vote for addresses, so that a host keeps one role, and may have both an IPv4 and an IPv6 address.
func (c *connections) orient(client netip.Addr) (_ netip.Addr, ends []Conn, reversed []bool) {
	votes := map[netip.Addr]int{}
	if client.IsValid() {
		votes[client] = 1
	} else {
		for _, conn := range c.list {
			votes[conn.first.Addr()] += conn.evidence() * conn.packets
			votes[conn.second.Addr()] -= conn.evidence() * conn.packets
		}
	}
	ends, reversed = make([]Conn, len(c.list)), make([]bool, len(c.list))
	for i, conn := range c.list {
		a, b := conn.first, conn.second
		reversed[i] = cmp.Or(votes[a.Addr()]-votes[b.Addr()], conn.evidence()) < 0
		if reversed[i] {
			a, b = b, a
		}
		ends[i] = Conn{a, b, conn.proto}
		if !client.IsValid() || votes[a.Addr()] > votes[client] {
			client = a.Addr()
		}
	}
	return client, ends, reversed
}
