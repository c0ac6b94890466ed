package doctor

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"pfshaper/internal/check/doctor/probe"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

const (
	capacityCheck = "path capacity"

	// A path that carries less than this part of the cover is too slow. Above it, loss may be chance.
	enough = 0.95
	// The rate that is advised leaves the path this much room: more where the capacity was measured beside the cover.
	headroom, roughHeadroom = 0.9, 0.8
	// Where no rate is set, the capacity is sought up to here.
	unsetRateBPS = 50e6
)

// load returns what the plan sends along the path at most, what of that is cover, and its slowest private flow, in bit/s.
func (e *pathExam) load() (all, cover, slowest float64) {
	plan := e.shaped.plan
	if plan == nil {
		return 0, 0, 0
	}
	peer, _ := e.peer()
	slowest = plan.RateBPS
	for _, f := range plan.Flows {
		dst, err := netip.ParseAddr(f.DummyDst)
		if f.Elsewhere || err == nil && peer.PublicKey != "" && !slices.ContainsFunc(peer.AllowedIPs, func(p netip.Prefix) bool { return p.Contains(dst) }) {
			continue
		}
		bps := f.Share * plan.RateBPS
		if all += bps; f.Mode == policy.Private {
			cover, slowest = cover+bps, min(slowest, bps)
		}
	}
	return all, cover, slowest
}

func (e *pathExam) findCapacity(ctx context.Context) {
	wanted, cover, slowest := e.load()
	shaping := e.shaped.running && e.shaped.plan.State == status.Shaping && cover > 0
	if shaping && e.result.WorkingMTU > 0 {
		e.add(passed(capacityCheck, "not measured, since the daemon's frames do not fit the path").but(Skipped, "", "mend the MTU and probe again"))
		return
	}
	e.Progress("measuring the capacity, for up to 15 s")
	size := max(probe.Smallest, min(e.packet, e.result.MTU))
	toPath := float64(size) / float64(e.frame-e.packet+size) // from the device's count of bits to that of IP packets
	target := cmp.Or(wanted, unsetRateBPS)
	var offered, carried float64
	room := headroom
	if shaping {
		target, room = cover, roughHeadroom
		offered, carried = e.besideCover(ctx, cover, slowest, size, toPath)
	} else {
		load := e.prober.Ramp(ctx, 1.1*target*toPath, size, e.rtt)
		offered, carried = load.SentBPS/toPath, load.Carried()*load.SentBPS/toPath
	}
	e.result.CarriedBPS = math.Round(carried)
	e.add(e.judgeCapacity(target, offered, carried, room, wanted > 0))
}

// besideCover measures a path that the daemon's cover already loads: what it does to the probes, it does to all.
// It returns the whole load and what the path carried of it.
func (e *pathExam) besideCover(ctx context.Context, cover, slowest float64, size int, toPath float64) (offered, carried float64) {
	const gentle = 8e6 // bit/s of probes that are plenty to count a loss by
	e.prober.Normal()
	measure := func(bps float64, adds bool) {
		before := running(e.shaped.name)
		load := e.prober.Offer(ctx, bps*toPath, size, 1000, e.rtt)
		offered = cover * served(before, running(e.shaped.name))
		if adds {
			offered += load.SentBPS / toPath
		}
		carried = offered * load.Carried()
	}
	if e.via == e.shaped {
		// Through the gate, probes take the place of dummies.
		measure(min(slowest/2, gentle), false)
		return offered, carried
	}
	if measure(min(cover/5, gentle), true); carried < enough*offered {
		// A few probes beside a steady stream lose more than it does. Once they are most of the load, they show the capacity.
		measure(min(2*cover, 8*carried+1e6), true)
	}
	return offered, carried
}

// served returns the part of its slots that a daemon sent between two reports.
func served(before, after *status.Report) float64 {
	if before == nil || after == nil || before.Live == nil || after.Live == nil || after.Slots <= before.Slots {
		return 1
	}
	slots := float64(after.Slots - before.Slots)
	return slots / (slots + float64(after.Missed-before.Missed))
}

func (e *pathExam) judgeCapacity(target, offered, carried, room float64, planned bool) Check {
	switch full := carried < enough*offered; {
	case carried == 0:
		return passed(capacityCheck, "no probe was answered at %s", units.FormatRate(offered)).
			but(Warn, "the address or the path limits echoes, so the capacity is unknown", "probe the far end's address inside the tunnel")
	case planned && (carried >= target || !full && carried >= enough*target):
		return passed(capacityCheck, "at least %s, and the plan sends %s there", units.FormatRate(min(carried, offered)), units.FormatRate(target))
	case !full && planned:
		return passed(capacityCheck, "at least %s, but the plan sends %s there", units.FormatRate(carried), units.FormatRate(target)).
			but(Skipped, "this host sent no faster", "probe again on a quiet host while the daemon runs, or measure with iperf3 before shaping")
	case !full:
		return passed(capacityCheck, "at least %s", units.FormatRate(carried))
	}
	e.result.WorkingRateBPS = room * carried
	if planned {
		e.result.WorkingRateBPS *= e.shaped.plan.RateBPS / target
	}
	step := math.Pow(10, math.Floor(math.Log10(e.result.WorkingRateBPS))-1)
	e.result.WorkingRateBPS = math.Round(math.Floor(e.result.WorkingRateBPS/step) * step)
	advice := fmt.Sprintf("rate = %q", units.FormatRate(e.result.WorkingRateBPS))
	if !planned {
		return passed(capacityCheck, "about %s, so %s or less would work", units.FormatRate(carried), advice)
	}
	why, fix := "a fixed rate never backs off, so real packets are lost with the dummies (a limit on echoes looks the same)", "set "+advice+" or less"
	if e.shaped.Facts.Link.Layer3() {
		why += "\nechoes go both ways, and cannot tell whether the uplink or the downlink is the narrow one"
		fix = "set pair = true at both ends, which measures each direction and keeps under it\n" +
			"or " + fix + " at the end that sends into the narrow direction: here for the uplink, and at the far end for the downlink"
	}
	return passed(capacityCheck, "about %s in the narrower direction, and the plan sends %s", units.FormatRate(carried), units.FormatRate(target)).but(Fail, why, fix)
}
