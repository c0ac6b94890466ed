package daemon

import (
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/spend"
	"pfshaper/internal/status"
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

	members *memberUsage

	networkID string
	last      entry
	stuck     bool
}

// An entry is a reading of the device's counters.
type entry struct {
	meter spendfile.Meter
	cap   spend.Cap
	cost  rate.Cost
	final bool // it closes the account
}

type balance struct {
	spendfile.Summary
	spent bool
}

func startUsage(sys system, iface string) *usage {
	u := &usage{networkID: sys.networkID, members: startMemberUsage(sys.stateDir, iface)}
	var account *spendfile.Account
	u.entries = newOutbox(mostUnbooked, func(e entry) {
		now := time.Now()
		if account == nil {
			account = spendfile.Open(filepath.Join(sys.stateDir, iface+spendfile.Suffix), e.cap, e.meter, now)
		}
		account.SetCap(e.cap, now)
		account.Count(e.meter, now)
		if e.final {
			_ = account.Close() // the next start charges what could not be saved
			return
		}
		allowed := account.Allows(e.cost.BytesPerHold, e.cost.StandbyBytesPerSecond, now)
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

// begin opens the account.
func (u *usage) begin(device host.Device, plan *policy.Plan) { u.count(device, plan, rate.Cost{}) }

// count books what the device has carried since the last call.
func (u *usage) count(device host.Device, plan *policy.Plan, cost rate.Cost) {
	c := device.Counters
	meter := spendfile.Meter{
		Device: fmt.Sprint(u.networkID, " ", device.Index), Bytes: c.TxBytes + c.RxBytes, Packets: c.TxPackets + c.RxPackets,
		Overhead: plan.WireSize - plan.FrameSize, LargestPacket: max(device.Facts.MTU, plan.FrameSize),
	}
	u.last = entry{meter: meter, cap: capOf(plan), cost: cost}
	u.stuck = !u.entries.send(u.last)
}

// countRunning is count for a data path that runs, and counts its peers' data too.
func (u *usage) countRunning(device host.Device, plan *policy.Plan, sh *shaper) {
	u.count(device, plan, sh.governor.cost())
	u.members.count(sh, u.last.meter.Device)
}

// allowance returns what the cap leaves. On doubt it allows no hold.
func (u *usage) allowance(now int64) rate.Allowance {
	b := u.balance.Load()
	switch {
	case u.last.cap.Bytes == 0:
		return rate.Allowance{}
	case b == nil || b.Cap != u.last.cap || u.stuck:
		return rate.Allowance{Spent: true}
	}
	return rate.Allowance{
		Spent: b.spent, BytesPerSecond: b.LeftPerSecond, Exhausted: b.LeftPerSecond == 0,
		Until: now + int64(time.Until(b.PeriodEnds)),
	}
}

// holdRoom returns for how long the cap allows the full rate, or false if there is no cap.
func (u *usage) holdRoom() (time.Duration, bool) {
	b, perSecond := u.balance.Load(), u.last.cost.HoldBytesPerSecond
	if b == nil || b.Cap.Bytes == 0 || perSecond == 0 {
		return 0, false
	}
	return time.Duration(min(b.RoomBytes/perSecond, longestHold.Seconds()) * float64(time.Second)), true
}

func (u *usage) close() {
	if u.last.meter.Device != "" {
		u.last.final = true
		u.entries.send(u.last)
	}
	u.entries.close()
	u.members.close()
}

func (u *usage) report() (r status.DataUse) {
	b := u.balance.Load()
	if b == nil {
		return r
	}
	r.BytesToday = b.TodayBytes
	if b.Cap.Bytes == 0 {
		return r
	}
	r.DataCapBytes, r.DataCapPeriod, r.BytesInPeriod = uint64(b.Cap.Bytes), b.Cap.Period.String(), b.PeriodBytes
	r.PeriodEnds, r.CapSpent, r.CapUsedUp = b.PeriodEnds.Format(time.DateOnly), b.spent || u.stuck, b.LeftPerSecond == 0
	if !b.RunsOut.IsZero() {
		r.CapRunsOut = b.RunsOut.Format(time.DateOnly)
	}
	return r
}

func (u *usage) warn(list *warningList) {
	b := u.balance.Load()
	switch {
	case u.last.cap.Bytes == 0:
	case u.stuck:
		list.add(status.Warnf("the disk with the spend file does not answer, so the data cap counts as spent and cover stays at standby"))
	case b != nil && b.spent && b.LeftPerSecond > 0:
		list.add(status.Warnf("the data cap of %s leaves no room for a hold, so cover stays at standby, "+
			"or lower if that is needed to keep the cap, until %s: slow, but never uncovered", b.Cap, b.PeriodEnds.Format(time.DateOnly)).
			Remedyf("to go on, raise data_cap and reload"))
	}
	if b != nil {
		list.add(b.Warnings...)
	}
	u.members.warn(list)
}
