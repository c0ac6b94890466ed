package network

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// A server that has sent nothing for shortPatience is looked for. While cover does not run both ways it
	// sends only WireGuard's keepalives, which are 10 s apart, and gets longPatience.
	shortPatience = 4 * time.Second
	longPatience  = 13 * time.Second
	// silentAfter is when new connections begin to fail at once.
	silentAfter = 20 * time.Second
	// Each handshake gets firstTry, and those after it more and more, up to longestTry. The first are quick, since a
	// new way often loses a packet or two; the later ones suit a slow link.
	firstTry, longestTry = 800 * time.Millisecond, 3800 * time.Millisecond
	// lookupPeriod spaces the queries for the server's name, which the local network sees.
	lookupPeriod = 8 * time.Second
)

// A hunt finds a client's server after either of them has moved. It decides from what it is told, and does no I/O.
// Nothing that it reads depends on private traffic.
type hunt struct {
	home   netip.AddrPort // where the record says
	aim    netip.Addr
	proved netip.Addr
	found  []netip.Addr // by the last lookup

	received        int64
	tries           int // since the server was last heard, or the addresses to try have changed
	usable          []netip.Addr
	worked          bool // cover has run since the last try
	heard           time.Time
	tried, lookedUp time.Time
}

// A sighting is what the device and the daemon say of the server.
type sighting struct {
	received int64 // bytes
	from     netip.Addr
	works    bool
}

// begin starts again from the record's address or, if it is valid, from one at which the server has answered since.
func (h *hunt) begin(now time.Time, home netip.AddrPort, proved netip.Addr) {
	*h = hunt{home: home, aim: home.Addr(), proved: proved, heard: now, tried: now}
	if proved.IsValid() {
		h.aim = proved
	}
}

// step reports whether to begin a new session at h.aim, and whether to look the server up.
func (h *hunt) step(now time.Time, s sighting, routable func(netip.Addr) bool) (try, lookUp bool) {
	if s.received > 0 && s.received != h.received {
		h.heard, h.aim, h.proved, h.tries = now, s.from, s.from, 0
	}
	h.received, h.worked = s.received, h.worked || s.works
	patience := shortPatience
	if s.received > 0 && !h.worked {
		patience = longPatience
	}
	if now.Sub(h.heard) < patience {
		return false, false
	}
	lookUp = now.Sub(h.lookedUp) >= lookupPeriod
	if lookUp {
		h.lookedUp = now
	}
	if usable := slices.DeleteFunc(h.candidates(), func(a netip.Addr) bool { return !routable(a) }); !slices.Equal(usable, h.usable) {
		h.usable, h.tries = usable, 0
	}
	if len(h.usable) == 0 || now.Sub(h.tried) < min(firstTry+time.Duration(h.tries/3)*time.Second, longestTry) {
		return false, lookUp
	}
	h.aim = h.usable[(slices.Index(h.usable, h.aim)+1)%len(h.usable)]
	h.tried, h.tries, h.received, h.worked = now, h.tries+1, 0, false
	return true, lookUp
}

func (h *hunt) candidates() (all []netip.Addr) {
	for _, a := range slices.Concat(h.found, []netip.Addr{h.proved, h.home.Addr()}) {
		if a.IsValid() && !slices.Contains(all, a) {
			all = append(all, a)
		}
	}
	return all
}

func (h *hunt) silent(now time.Time) bool { return now.Sub(h.heard) >= silentAfter }
