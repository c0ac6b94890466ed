package daemon

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	mostOffers = 1024
	// offerLife is well beyond the time after which a silent peer is sent nothing.
	offerLife = 10 * time.Minute
)

// offers are the addresses that have offered to pair, on a tunnel that does not show its peers.
// The engine's receiver notes them, and the supervisor reads them.
type offers struct {
	mu    sync.Mutex
	order []netip.Addr // the oldest first, so that a flood of new ones displaces nobody
	last  map[netip.Addr]int64
}

// note reports whether the address is new.
func (o *offers) note(a netip.Addr, now int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, known := o.last[a]
	if !known && len(o.order) == mostOffers {
		return false
	}
	if o.last == nil {
		o.last = map[netip.Addr]int64{}
	}
	if o.last[a] = now; !known {
		o.order = append(o.order, a)
	}
	return !known
}

func (o *offers) list(now int64) []netip.Addr {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.order = slices.DeleteFunc(o.order, func(a netip.Addr) bool {
		stale := now-o.last[a] > int64(offerLife)
		if stale {
			delete(o.last, a)
		}
		return stale
	})
	return append([]netip.Addr(nil), o.order...)
}
