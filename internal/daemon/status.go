package daemon

import (
	"maps"
	"math"
	"os"
	"time"

	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/status"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// view returns the rates that run, or nil if there is no data path.
func (s *supervisor) view() *view {
	if s.shaper == nil || s.shaper.governor == nil {
		return nil
	}
	return new(s.shaper.governor.view())
}

// report describes what runs: an older plan, if the wanted one could not be put in force.
func (s *supervisor) report() *status.Report {
	plan, v, now := s.wanted.plan, s.view(), s.sys.now()
	if v != nil {
		plan = s.shaper.running.plan
	}
	r := status.New(plan)
	r.Iface, r.State, r.Warnings = s.Iface, string(s.state.phase), nil
	r.Paused = s.state.phase == paused
	s.machine.describe(r)
	for _, w := range s.warnings(v) {
		r.Warn(w.Warning)
	}
	r.Live = &status.Live{
		PID: os.Getpid(), Hook: s.sys.hook(), UptimeS: time.Since(s.started).Seconds(),
		Cover: string(plan.Pairing.Cover), HoldLeftNS: max(s.holdUntil-now, 0), DataUse: s.usage.report(), Network: s.machine.report(),
	}
	r.Holds = s.reportHolds(plan)
	if room, capped := s.usage.holdRoom(); capped && int64(room) < r.HoldLeftNS {
		r.HoldRoomNS = new(int64(room))
	}
	if v != nil {
		if v.RateBPS < s.configuredBPS() {
			r.ConfiguredRateBPS = s.configuredBPS()
		}
		s.shaper.addRates(r, v, now)
		s.shaper.addCounts(r, v)
	} else if shares, err := plan.Shares(policy.Conditions{RateBPS: s.configuredBPS()}); err == nil {
		setShares(r, s.configuredBPS(), shares)
		r.BytesPerDay = int64(plan.BytesPerDay * s.configuredBPS() / plan.RateBPS)
	}
	return r
}

func setShares(r *status.Report, rateBPS float64, shares []policy.Share) {
	r.RateBPS, r.SlotNS = rateBPS, int64(math.Round(8e9*float64(r.FrameSize)/rateBPS))
	for i, share := range shares {
		f := &r.Flows[i]
		f.Share, f.P, f.D, f.G, f.Tau, f.MaxDelayNS = share.Share, share.P, share.D, share.G, share.Tau, int64(share.MaxDelay)
	}
}

// addRates puts in the shares that run, the peers, and the cost of what is really sent.
func (sh *shaper) addRates(r *status.Report, v *view, now int64) {
	setShares(r, v.RateBPS, v.Shares)
	r.BytesPerDay = int64(math.Round(sh.bytesPerDay(v, now)))
	for i, p := range sh.peers.list {
		s := &v.status[i]
		peer := p.report(s, now)
		peer.Parts = len(sh.running.plan.Divided[p.key])
		if s.Pair.Paired && !s.DivisionUnconfirmed {
			peer.Parts += len(sh.running.plan.Division)
		}
		r.Peers = append(r.Peers, peer)
		r.BytesInPerDay += int64(math.Round(s.InboundBytesPerSecond(sh.running.plan) * wire.SecondsPerDay))
		r.FrameBytesIn += p.FrameBytesIn.Load()
		r.RealBytesIn += p.RealBytesIn.Load()
	}
}

// bytesPerDay returns what the private flows that send now cost in a day.
func (sh *shaper) bytesPerDay(v *view, now int64) (bytes float64) {
	plan := sh.running.plan
	for i, share := range v.Shares {
		if f := &plan.Flows[i]; f.Mode != policy.Private || f.Elsewhere {
			continue
		}
		frameSize := plan.FrameSize
		if end := sh.peers.endOf[i]; end != policy.NoEnd {
			if sh.peers.list[end].Dormant(now) {
				continue
			}
			frameSize = v.status[end].FrameSize
		}
		bps := float64(share.G) / float64(share.Tau) * v.RateBPS
		bytes += wire.BytesPerDay(bps, frameSize, plan.WireSize-plan.FrameSize)
	}
	return bytes
}

func (p *peer) report(s *rate.Status, now int64) status.Peer {
	r := status.Peer{
		Name: p.name, Paired: s.Pair.Paired, Online: s.Online, Presence: status.Gone, Shaped: p.Far.Shaped(now) || s.Pair.Paired && s.Online,
		Level: s.Level.Level.String(), HoldLeftNS: max(s.Level.HoldEnds-now, 0), RateOutBPS: math.Round(s.SendingBPS), RateInBPS: math.Round(s.Pair.RateInBPS),
		LimitedBy: s.Limit.Reason.String(), Withheld: s.Withheld, CapSpent: s.Level.PeerSpent, FrameSize: s.FrameSize, RTTNS: s.Pair.RTT, Loss: s.Pair.Loss, LossIn: s.Pair.LossIn,
		Data: p.data,
	}
	r.Quiet = s.Level.Quiet
	if s.Standby && !s.Silent() {
		r.Level = status.LevelStandby
	}
	for _, limit := range s.Limits.All() {
		r.Limits = append(r.Limits, reportLimit(limit, now))
	}
	if limit := s.InboundLimit(); limit.Reason.String() != "" {
		r.LimitIn = new(reportLimit(limit, now))
	}
	if s.Online {
		r.Presence = status.Here
	} else if s.Pair.Presence == pairing.Away {
		r.Presence = status.Away
	}
	if p.Dormant(now) {
		r.RateOutBPS = 0
	}
	if !s.Pair.Paired {
		r.Unpaired = s.Pair.Why
	}
	if s.Stretch > 1 && !s.Standby {
		r.Stretch = s.Stretch
	}
	return r
}

func reportLimit(l rate.Limit, now int64) status.Limit {
	return status.Limit{Reason: l.Reason.String(), RateBPS: math.Round(l.BPS), LeftNS: max(l.Until-now, 0)}
}

func (sh *shaper) addCounts(r *status.Report, v *view) {
	plan, health, t := sh.running.plan, sh.engine.Health(), sh.tally(v)
	r.Slots, r.Missed, r.Sender, r.RealTime = health.Slots, health.Missed+sh.monitor.late, health.Sender, health.RealTime
	r.Late = sh.monitor.late
	r.Retimer, r.Inbound = sh.retiming.describe(plan), t.describe(t.shaped, "shaped", "not shaped")
	if plan.Pack {
		r.Packing = t.describe(t.unpacking, "on", "off: one packet a slot")
	}
	r.Drops = sh.path.Drops()
	maps.Copy(r.Drops, sh.engine.Drops())
	var tooLarge uint64
	for i, id := range sh.ids.list {
		stats := sh.engine.Stats(id)
		r.Flows[i].Live = &status.FlowLive{
			Real: stats.Real, Dummy: stats.Dummy, Dropped: stats.Dropped + sh.path.FlowDrops(id) - sh.dropped[id],
			SentBytes: stats.Bytes, MeanDelayNS: int64(stats.DelayNS / max(stats.Packets, 1)), Queued: int(stats.Queued),
		}
		tooLarge += stats.TooLarge
		if plan.Flows[i].Mode == policy.Private {
			r.RealBytesOut, r.FrameBytesOut = r.RealBytesOut+stats.Bytes, r.FrameBytesOut+stats.FrameBytes
		}
	}
	r.Drops["too_large"] = tooLarge
	if tooLarge > 0 && !r.Link.Layer3() {
		r.Warn(status.Warnf("%d packets were larger than the frame and were dropped", tooLarge).
			Remedyf("if they carry VLAN tags, set vlan_trunk = true"))
	}
}
