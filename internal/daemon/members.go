package daemon

import (
	"cmp"
	"path/filepath"
	"sync/atomic"
	"time"

	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/spend"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// memberUsage counts each peer's data on a gateway, against its caps. The supervisor calls its methods, and a goroutine
// of its own writes the file.
//
// It counts WireGuard's bytes, which are the same for real frames and dummies. So traffic does not decide when a cap is spent.
type memberUsage struct {
	*spendfile.Members
	saves   *outbox[spendfile.Snapshot]
	fault   atomic.Pointer[error] // of the last save, if that failed
	unsent  bool                  // the last snapshot found the disk still busy
	triedAt time.Time
	used    bool
}

func startMemberUsage(dir, iface string) *memberUsage {
	path := filepath.Join(dir, iface+spendfile.MembersSuffix)
	u := &memberUsage{Members: spendfile.OpenMembers(path)}
	u.saves = newOutbox(2, func(s spendfile.Snapshot) {
		if err := s.Write(path); err != nil {
			u.fault.Store(&err)
		} else {
			u.fault.Store(nil)
		}
	})
	return u
}

func countsMembers(plan *policy.Plan) bool {
	return plan.Link == policy.WireGuard && (plan.ShareOnline || plan.Terms != nil)
}

func capsOf(t policy.Terms) (caps []spend.Cap) {
	for _, c := range []policy.DataCap{t.OwnCap, t.PartOfCap} {
		if c.Bytes > 0 {
			caps = append(caps, spend.Cap(c))
		}
	}
	return caps
}

// count books what the peers have carried, and tells each what its caps leave it. device names the counters' device.
func (u *memberUsage) count(sh *shaper, device string) {
	plan := sh.running.plan
	if !countsMembers(plan) {
		for _, p := range sh.peers.list {
			p.data = nil
			p.quota.Store(nil)
		}
		return
	}
	states, now := sh.governor.view().status, time.Now()
	readings := make([]spendfile.Reading, len(states))
	for i, p := range sh.peers.list {
		readings[i] = p.reading(plan.Peers[i].Name, device, states[i].FrameSize)
		readings[i].Caps = capsOf(plan.Terms[p.key])
	}
	for i, ledger := range u.Count(readings, now) {
		p := sh.peers.list[i]
		p.settle(ledger, plan.Terms[p.key], states[i].ReservedBytes(plan), sh.sys.now())
	}

	u.used = true
	again := (u.unsent || u.fault.Load() != nil) && now.Sub(u.triedAt) >= saveAgainAfter
	if again || u.SaveIsDue(now) {
		u.unsent, u.triedAt = !u.saves.send(u.Snapshot(now, false)), now
	}
}

// reading goes by the peer's name if it has one, so that a new key does not start it afresh.
func (p *peer) reading(name, device string, frameSize int) spendfile.Reading {
	r := spendfile.Reading{Member: p.memoryID, Counter: device + " " + p.memoryID, Bytes: p.session.RxBytes + p.session.TxBytes}
	if name != "" {
		r.Member = memory.ID("name " + name)
	}
	// WireGuard counts no packets, and not their UDP and IP headers. Those weigh most in the smallest frames of this time.
	counted := min(frameSize, cmp.Or(p.countedFrame, frameSize)) + wire.WireGuardHeader
	r.Factor = 1 + float64(wire.WireGuardOverhead(p.endpoint.Addr().Unmap())-wire.WireGuardHeader)/float64(counted)
	p.countedFrame = frameSize
	return r
}

// settle works out the peer's quota and its status. A cap is spent once it has no room for reservedBytes, beside
// standby until its period ends. That counts IPv6 outside, so that roaming changes nothing.
func (p *peer) settle(ledger *spend.Ledger, terms policy.Terms, reservedBytes float64, monotonic int64) {
	now := ledger.Latest
	standby := wire.StandbyBytesPerDay(terms.StandbyBPS, wire.WireGuardOverIPv6) / wire.SecondsPerDay
	quota := rate.Quota{StandbyBPS: terms.StandbyBPS}
	p.data = &status.PeerData{BytesThisMonth: ledger.Summary(spend.Cap{Period: units.Month}, 0, now).PeriodBytes}
	var leastRoom float64
	for i, c := range capsOf(terms) {
		s := ledger.Summary(c, standby, now)
		spent := !ledger.Allows(c, reservedBytes, standby, now)
		if spent {
			affordable := wire.StandbyWithin(s.LeftPerSecond*wire.SecondsPerDay, wire.WireGuardOverIPv6)
			quota.Spent, quota.StandbyBPS = true, min(quota.StandbyBPS, max(affordable, wire.MinStandbyBPS))
			quota.Until = max(quota.Until, monotonic+int64(s.PeriodEnds.Sub(now)))
		}
		if i == 0 || s.RoomBytes < leastRoom {
			leastRoom = s.RoomBytes
			p.data.CapBytes, p.data.CapPeriod, p.data.OwnCap = uint64(c.Bytes), c.Period.String(), c == spend.Cap(terms.OwnCap)
			p.data.BytesInPeriod, p.data.PeriodEnds = s.PeriodBytes, s.PeriodEnds.Format(time.DateOnly)
		}
	}
	p.data.Spent = quota.Spent
	p.quota.Store(&quota)
}

func (u *memberUsage) close() {
	if u.used {
		u.saves.send(u.Snapshot(time.Now(), true))
	}
	u.saves.close()
}

func (u *memberUsage) warn(list *warningList) {
	if u.used && u.Unread != nil {
		list.add(status.Warnf("the members' data is counted afresh, and their caps are taken to be spent, since %v", u.Unread).
			Remedyf("to count from zero, stop the daemon and remove that file"))
	}
	if fault := u.fault.Load(); fault != nil {
		list.addAs("members", status.Warnf("a reboot would forget what the members have spent lately").
			Remedyf("make room for the file, or allow it to be written: %v", *fault))
	}
}
