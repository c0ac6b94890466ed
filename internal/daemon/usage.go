package daemon

import (
	"cmp"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/pace"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/rate/spend"
	"pfshaper/internal/report"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// mostUnbooked is how many entries may wait for the account. Beyond that its disk hangs, and the cap counts as spent.
const mostUnbooked = 16

// usage counts the data that the device sends and receives, against the data cap. The supervisor calls its methods,
// and a goroutine of its own keeps the account, which may wait for the disk.
type usage struct {
	entries *outbox[entry]
	balance atomic.Pointer[balance] // nil until the account is open

	cap      spend.Cap
	ifindex  int
	counters host.Counters
	unbooked uint64 // bytes for which there was no room in entries
	stuck    bool
}

// An entry is some bytes to book. The last has no cost, and closes the account.
type entry struct {
	bytes uint64
	cap   spend.Cap
	cost  *holdCost
}

type balance struct {
	spend.Summary
	spent bool
}

// holdCost counts both directions, with their overhead.
type holdCost struct{ bytesPerHold, standbyBytesPerSecond float64 }

func startUsage(sys system, iface string) *usage {
	u := &usage{}
	var account *spendfile.Account
	u.entries = newOutbox(mostUnbooked, func(e entry) {
		now := time.Now()
		if account == nil {
			account = sys.openAccount(filepath.Join(spendfile.Dir, iface+".spend"), e.cap, now)
		}
		account.SetCap(e.cap, now)
		if account.Add(e.bytes, now); e.cost == nil {
			_ = account.Close() // the next start charges what could not be saved
			return
		}
		allowed := account.Allows(e.cost.bytesPerHold, e.cost.standbyBytesPerSecond, now)
		u.balance.Store(&balance{account.Summary(now), !allowed})
	})
	return u
}

func capOf(plan *policy.Plan) (c spend.Cap) {
	for _, period := range []units.Period{units.Day, units.Week, units.Month} {
		if period.String() == plan.Pairing.DataCapPeriod && plan.Pairing.DataCapBytes > 0 {
			c = spend.Cap{Bytes: plan.Pairing.DataCapBytes, Period: period}
		}
	}
	return c
}

// begin opens the account, and leaves out what the device has carried before the daemon.
func (u *usage) begin(device host.Device, plan *policy.Plan) {
	u.ifindex, u.counters = device.Index, device.Counters
	u.count(device, plan, holdCost{})
}

// count books what the device has carried since the last call.
func (u *usage) count(device host.Device, plan *policy.Plan, cost holdCost) {
	now, then := device.Counters, u.counters
	if device.Index != u.ifindex || now.TxBytes < then.TxBytes || now.RxBytes < then.RxBytes {
		then = host.Counters{}
	}
	bytes := now.TxBytes - then.TxBytes + now.RxBytes - then.RxBytes
	// A tunnel may count several packets that it merged as one.
	packets := max(now.TxPackets-then.TxPackets+now.RxPackets-then.RxPackets, bytes/uint64(max(device.Facts.MTU, plan.FrameSize)))
	u.unbooked += bytes + packets*uint64(plan.WireSize-plan.FrameSize)
	u.ifindex, u.counters, u.cap = device.Index, now, capOf(plan)
	if u.stuck = !u.entries.send(entry{u.unbooked, u.cap, &cost}); !u.stuck {
		u.unbooked = 0
	}
}

// spent reports whether the cap allows no further hold. On doubt it does not.
func (u *usage) spent() bool {
	b := u.balance.Load()
	return u.cap.Bytes > 0 && (b == nil || b.spent || u.stuck)
}

func (u *usage) close() {
	u.entries.send(entry{u.unbooked, u.cap, nil})
	u.entries.close()
}

// costOfHolds returns what one more hold of the dearest end would cost, and what standby costs for all that are there.
func costOfHolds(plan *policy.Plan, ends []rate.Status) (c holdCost) {
	overhead := float64(plan.WireSize - plan.FrameSize)
	for i := range ends {
		s := &ends[i]
		if !s.Online && len(ends) > 1 {
			continue
		}
		out := pairing.Least(s.ShareBPS, s.Pair.CapBPS)
		in := cmp.Or(pairing.Least(s.AskBPS, s.Pair.PeerShareBPS), out)
		hold := cmp.Or(s.Level.Hold, plan.Pairing.Hold).Seconds()
		c.bytesPerHold = max(c.bytesPerHold, (out+in)/8*hold*(1+overhead/float64(plan.FrameSize)))
		for _, bps := range []float64{s.Level.StandbyBPS, s.Level.PeerStandbyBPS} {
			c.standbyBytesPerSecond += bps / 8 * (1 + overhead/float64(pace.StandbyFrame(bps)))
		}
	}
	return c
}

func (u *usage) report() (r report.DataUse) {
	b := u.balance.Load()
	if b == nil {
		return r
	}
	if r.BytesToday = b.TodayBytes; b.Cap.Bytes > 0 {
		r.DataCapBytes, r.DataCapPeriod, r.BytesInPeriod = uint64(b.Cap.Bytes), b.Cap.Period.String(), b.PeriodBytes
		r.PeriodEnds, r.CapSpent = b.PeriodEnds.Format(time.DateOnly), u.spent()
		if !b.RunsOut.IsZero() {
			r.CapRunsOut = b.RunsOut.Format(time.DateOnly)
		}
	}
	return r
}

func (u *usage) warnings() (all []warning) {
	b := u.balance.Load()
	switch {
	case u.cap.Bytes == 0:
	case u.stuck:
		all = plain("the disk with the spend file does not answer, so the data cap counts as spent and cover stays at standby")
	case b != nil && b.spent:
		all = plain(fmt.Sprintf("the data cap of %s leaves no room for a hold, so cover stays at standby until %s: slow, but never uncovered. "+
			"To go on, raise data_cap and reload", b.Cap, b.PeriodEnds.Format(time.DateOnly)))
	}
	if b != nil {
		all = append(all, plain(b.Warnings...)...)
	}
	return all
}
