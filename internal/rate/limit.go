package rate

// A Reason says why a peer is sent no more. The pair's message carries these numbers, so new ones go at the end.
type Reason uint8

// The reasons. Each is something that an observer can see for itself, but for the end of Standby.
const (
	Unknown     Reason = iota // the peer has not said
	Share                     // this end's rate, as it is divided between those who are there
	Request                   // the peer's rate_in
	Path                      // what the path carries
	Host                      // what this host can send on time
	Tunnel                    // what this host's VPN can send to the peer on time
	Receiver                  // what the peer's host can take in
	Standby                   // cover is on demand, and no hold is on
	Unpaired                  // the peer is expected to pair, and has not
	Absence                   // the peer is silent
	DataCap                   // this end's data cap
	PeerDataCap               // the peer's data cap

	reasonCount
)

var reasonNames = [reasonCount]string{
	Share: "share", Request: "peer", Path: "path", Host: "host", Tunnel: "tunnel", Receiver: "receiver",
	Standby: "standby", Unpaired: "unpaired", Absence: "absence", DataCap: "data-cap", PeerDataCap: "peer-data-cap",
}

// String returns the name that status gives the reason, or "" if it is not known here.
func (r Reason) String() string {
	if r >= reasonCount {
		return ""
	}
	return reasonNames[r]
}

// A Limit is one bound on what a peer is sent.
type Limit struct {
	Reason Reason
	BPS    float64 // 0 means that nothing is sent
	Until  int64   // when it ends, or 0 if it lasts as long as its cause
}

// Limits are all the bounds on what one peer is sent, with one at most for each reason. The zero value has none.
type Limits struct {
	count int
	list  [reasonCount]Limit
}

// All returns the limits.
func (l *Limits) All() []Limit { return l.list[:l.count] }

// Find returns the limit with a reason, if there is one.
func (l *Limits) Find(reason Reason) (Limit, bool) {
	for _, limit := range l.All() {
		if limit.Reason == reason {
			return limit, true
		}
	}
	return Limit{}, false
}

// Has reports whether there is a limit with a reason.
func (l *Limits) Has(reason Reason) bool {
	_, found := l.Find(reason)
	return found
}

// Least returns the lowest limit, and of equal ones the first. It reports false if there is none.
func (l *Limits) Least() (least Limit, ok bool) {
	for _, limit := range l.All() {
		if !ok || limit.BPS < least.BPS {
			least, ok = limit, true
		}
	}
	return least, ok
}

// add enters a limit. Of two with one reason, the lower stays.
func (l *Limits) add(limit Limit) {
	for i, old := range l.All() {
		if old.Reason != limit.Reason {
			continue
		}
		if limit.BPS < old.BPS {
			l.list[i] = limit
		}
		return
	}
	l.list[l.count] = limit
	l.count++
}

// addIfSet enters a limit unless its rate is 0, by which its source means none.
func (l *Limits) addIfSet(limit Limit) {
	if limit.BPS > 0 {
		l.add(limit)
	}
}
