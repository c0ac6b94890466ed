package network

import (
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/network/invitation"
)

const (
	// A server that has sent nothing for shortPatience is looked for. While cover does not run both ways it
	// sends only WireGuard's keepalives, which are 10 s apart, and gets longPatience.
	shortPatience = 4 * time.Second
	longPatience  = 13 * time.Second
	// coverPatience is how long a way on which the server answers may go without its cover, if there is another to try.
	coverPatience = 15 * time.Second
	// silentAfter is when new connections begin to fail at once.
	silentAfter = 20 * time.Second
	// Each handshake gets firstTry, and those after it more and more, up to longestTry. The first are quick, since a
	// new way often loses a packet or two; the later ones suit a slow link, and TLS.
	firstTry, longestTry = 800 * time.Millisecond, 3800 * time.Millisecond
	// triesAtOneLength is also how many the usual way gets before any other.
	triesAtOneLength = 3
	// lookupPeriod spaces the queries for the server's name, which the local network sees.
	lookupPeriod = 8 * time.Second
)

// A target is a server, with one key of this machine's.
type target struct {
	id   string
	name string         // to look up
	home netip.AddrPort // where the record says
	invitation.Fallbacks
}

// A way leads to a target. The usual ways are those to the first target's own port.
type way struct {
	target string
	at     netip.AddrPort
	tls    bool
}

// A hunt finds a way to a server after something has moved, been blocked or failed. It decides from what it is told,
// and does no I/O. Nothing that it reads depends on private traffic.
//
// It tries the usual ways three times, and then by turns with each of the others: UDP on the fallback port, TLS, and the spares.
type hunt struct {
	targets []target
	aim     way
	proved  netip.Addr              // where the first target last answered
	found   map[string][]netip.Addr // by the last lookup of each name

	hunting   bool
	abandoned bool  // what still comes by aim does not count
	queue     []way // what is left of this round; the zero way stands for the next usual one
	usual     []way
	tries     int  // of usual ways, since the server was last heard or those have changed
	taken     way  // the way on which a server was last heard
	doubted   way  // one that has answered, and is taken if the usual way fails once more
	barren    bool // a server has answered without cover, and none has sent cover since

	received        int64
	worked          bool // cover has run since the last try
	heard, answered time.Time
	due, lookedUp   time.Time
}

// A sighting is what the device and the daemon say of the server.
type sighting struct {
	received int64 // bytes
	from     netip.Addr
	Cover
}

// Cover is how far the daemon has got with a client's cover.
type Cover struct {
	Sent  bool // this end shapes
	Works bool // and the server's cover arrives
}

// begin starts again from the record's address or, if it is valid, from one at which the server has answered since.
func (h *hunt) begin(now time.Time, targets []target, proved netip.Addr) {
	first := targets[0]
	*h = hunt{targets: targets, proved: proved, found: map[string][]netip.Addr{}, heard: now, answered: now}
	h.aim = way{target: first.id, at: first.home}
	if proved.IsValid() {
		h.aim.at = netip.AddrPortFrom(proved, first.home.Port())
	}
}

// retarget takes the targets of a new record, and reports whether the session must begin again.
func (h *hunt) retarget(now time.Time, targets []target) (anew bool) {
	if slices.Equal(targets, h.targets) {
		return false
	}
	first := targets[0]
	sameAsFirst := func(t target) bool { return t.id == first.id && t.home == first.home }
	aimed := slices.IndexFunc(h.targets, func(t target) bool { return t.id == h.aim.target })
	stays := slices.ContainsFunc(targets, func(t target) bool { return t.id == h.aim.target })
	switch {
	case sameAsFirst(h.targets[0]) && stays:
	case sameAsFirst(h.targets[aimed]):
		h.proved = h.aim.at.Addr()
	default:
		h.begin(now, targets, netip.Addr{})
		return true
	}
	h.targets, h.queue, h.doubted = targets, nil, way{}
	return false
}

// moveTo goes on at the same place with another key.
func (h *hunt) moveTo(now time.Time, id string) {
	h.aim.target = id
	h.taken, h.queue = h.aim, []way{h.aim, h.aim}
	h.hunting, h.abandoned, h.worked, h.due = true, true, false, now.Add(firstTry)
}

// startOver has the usual way tried next, unless a server is heard by it or is a spare. The network may now let that through.
func (h *hunt) startOver(now time.Time) {
	if h.hunting || h.aim.target == h.targets[0].id && !h.isUsual(h.aim) {
		h.hunting, h.queue, h.tries, h.due = true, nil, 0, now
		h.taken, h.doubted, h.barren, h.abandoned = way{}, way{}, false, !h.isUsual(h.aim)
	}
}

func (h *hunt) isUsual(w way) bool {
	first := h.targets[0]
	return w.target == first.id && w.at.Port() == first.home.Port() && !w.tls
}

// step reports whether to begin a new session by h.aim, and whether to look the servers up.
func (h *hunt) step(now time.Time, s sighting, routable func(netip.Addr) bool) (try, lookUp bool) {
	news := s.received > 0 && s.received != h.received && !h.abandoned
	h.received, h.worked = s.received, h.worked || s.Works && s.received > 0
	if news && !h.aim.tls {
		h.aim.at = netip.AddrPortFrom(s.from, h.aim.at.Port())
	}
	if news && h.inDoubt() {
		h.doubted, h.queue = h.aim, slices.Insert(h.queue, 0, h.aim)
		h.tryWay(now, h.usual[max(0, slices.IndexFunc(h.usual, func(w way) bool { return w.at.Addr() == h.proved }))])
		return true, false
	}
	if news {
		h.hear(now)
	}
	if !h.hunting && !h.givesUp(now, s.Cover, routable) {
		return false, false
	}
	h.hunting = true
	lookUp = now.Sub(h.lookedUp) >= lookupPeriod
	if lookUp {
		h.lookedUp = now
	}
	if usual := h.waysTo(h.targets[0], routable); !slices.Equal(usual, h.usual) {
		h.usual, h.tries = usual, 0
	}
	if now.Before(h.due) {
		return false, lookUp
	}
	next, found := h.next(routable)
	if found {
		h.tryWay(now, next)
	}
	return found, lookUp
}

// inDoubt reports whether the answer to this try may only mean that an outage has ended, so that a better way works too.
func (h *hunt) inDoubt() bool {
	known := h.aim == h.taken || h.aim == h.doubted
	return h.hunting && !h.isUsual(h.aim) && !known && !h.barren && len(h.usual) > 0
}

func (h *hunt) hear(now time.Time) {
	if h.hunting {
		h.answered = now
	}
	h.heard, h.taken, h.doubted, h.hunting, h.tries = now, h.aim, way{}, false, 0
	if h.aim.target == h.targets[0].id {
		h.proved = h.aim.at.Addr()
	}
}

// givesUp reports whether the present way has failed, and then says what to try first.
func (h *hunt) givesUp(now time.Time, cover Cover, routable func(netip.Addr) bool) bool {
	if cover.Works {
		h.barren = false
	}
	if cover.Works || !cover.Sent {
		h.answered = now
	}
	patience := shortPatience
	if h.received > 0 && !h.worked {
		patience = longPatience
	}
	if now.Sub(h.heard) >= patience {
		h.queue, h.barren, h.due = nil, false, now
		return true
	}
	if now.Sub(h.answered) < coverPatience {
		return false
	}
	if !h.barren || len(h.queue) == 0 {
		own, spares := h.otherWays(routable)
		h.queue = slices.DeleteFunc(slices.Concat(spares, own), func(w way) bool { return w == h.aim })
	}
	h.barren, h.due = true, now
	return len(h.queue) > 0 || !h.isUsual(h.aim)
}

func (h *hunt) next(routable func(netip.Addr) bool) (way, bool) {
	if len(h.queue) == 0 {
		h.queue = h.round(routable)
	}
	for len(h.queue) > 0 {
		next := h.queue[0]
		h.queue = h.queue[1:]
		if next != (way{}) {
			return next, true
		}
		if len(h.usual) > 0 {
			return h.usual[h.tries%len(h.usual)], true
		}
	}
	return way{}, false
}

func (h *hunt) round(routable func(netip.Addr) bool) []way {
	own, spares := h.otherWays(routable)
	others := slices.Concat(own, spares)
	if i := slices.Index(others, h.taken); i > 0 {
		others = slices.Insert(slices.Delete(others, i, i+1), 0, h.taken)
	}
	round := make([]way, triesAtOneLength-1)
	for _, other := range others {
		round = append(round, way{}, other)
	}
	return round
}

func (h *hunt) tryWay(now time.Time, w way) {
	length := min(firstTry+time.Duration(h.tries/triesAtOneLength)*time.Second, longestTry)
	if w.tls {
		length = longestTry
	}
	if h.isUsual(w) {
		h.tries++
	}
	h.aim, h.due, h.received, h.worked, h.abandoned = w, now.Add(length), 0, false, false
}

// otherWays returns the ways that are not usual: those to the first target, and those to the others.
func (h *hunt) otherWays(routable func(netip.Addr) bool) (own, spares []way) {
	var last []way
	for i, t := range h.targets {
		direct := h.waysTo(t, routable)
		var udp, tls []way
		for _, w := range direct {
			w.at = netip.AddrPortFrom(w.at.Addr(), invitation.FallbackPort)
			if t.UDP {
				udp = append(udp, w)
			}
			if t.TLSPin != "" {
				tls = append(tls, way{t.id, w.at, true})
			}
		}
		switch {
		case i == 0:
			own = slices.Concat(udp, tls)
		case t.home == h.targets[0].home: // the same server, with another key
			own, last = slices.Concat(direct, own), slices.Concat(udp, tls, last)
		default:
			spares, last = append(spares, direct...), slices.Concat(last, udp, tls)
		}
	}
	return own, append(spares, last...)
}

// waysTo returns the ways to a target's own port.
func (h *hunt) waysTo(t target, routable func(netip.Addr) bool) (ways []way) {
	addresses := slices.Clone(h.found[t.name])
	if t.name == h.targets[0].name {
		addresses = append(addresses, h.proved)
	}
	for _, a := range append(addresses, t.home.Addr()) {
		w := way{target: t.id, at: netip.AddrPortFrom(a, t.home.Port())}
		if a.IsValid() && !slices.Contains(ways, w) && routable(a) {
			ways = append(ways, w)
		}
	}
	return ways
}

func (h *hunt) silent(now time.Time) bool { return now.Sub(h.heard) >= silentAfter }
