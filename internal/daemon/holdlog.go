package daemon

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/rate/demand"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// recentRuns is how many runs of holds status lists.
const recentRuns = 5

// A holdLog is today's holds and what began the last few runs. It tells of private traffic, so it stays in memory,
// and only status shows it.
type holdLog struct {
	day         string
	holds, runs int
	recent      []status.Run
	counted     map[*peer]demand.Decision // of the peers that have had a hold
}

// levelsWithHolds returns the level of each peer that has had a hold.
func (g *governor) levelsWithHolds() map[*peer]demand.Decision {
	g.mu.Lock()
	defer g.mu.Unlock()
	levels := map[*peer]demand.Decision{}
	for i, p := range g.peers {
		if level := &g.group.Status[i].Level; level.Holds > 0 {
			levels[p] = *level
		}
	}
	return levels
}

func (s *supervisor) logHolds(sh *shaper) {
	if plan := sh.running.plan; runsOnDemand(plan) {
		s.holdLog.add(sh.governor.levelsWithHolds(), time.Now().In(s.sys.zone()), plan.Pairing.Cover == policy.OnDemand)
	}
}

// add takes in the peers' running totals. A server lists no runs, since what its clients do is none of its business.
func (l *holdLog) add(levels map[*peer]demand.Decision, now time.Time, listRuns bool) {
	if day := now.Format(time.DateOnly); day != l.day {
		l.day, l.holds, l.runs = day, 0, 0
	}
	for p, level := range levels {
		before := l.counted[p]
		if level.Holds < before.Holds { // pairing was turned off and on
			before = demand.Decision{}
		}
		holds, runs := int(level.Holds-before.Holds), int(level.Runs-before.Runs)
		if l.runs == 0 && holds > 0 { // a run that goes on over midnight is today's too
			l.runs = 1
		} else {
			l.runs += runs
		}
		l.holds += holds
		if runs > 0 && listRuns {
			run := status.Run{Began: now.Truncate(time.Second), Asked: level.Asked}
			if talker := p.Talker.Take(); !run.Asked {
				run.Connection = connectionText(talker)
			}
			l.recent = slices.Insert(l.recent[:min(len(l.recent), recentRuns-1)], 0, run)
		}
		if len(l.recent) > 0 && listRuns {
			l.recent[0].Holds += holds
		}
	}
	l.counted = levels
}

var protoNames = map[uint8]string{unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp", unix.IPPROTO_ICMP: "icmp", unix.IPPROTO_ICMPV6: "icmp"}

func connectionText(c engine.Connection) string {
	if !c.Remote.IsValid() {
		return ""
	}
	remote := c.Remote.String()
	if c.Remote.Port() == 0 {
		remote = c.Remote.Addr().String()
	}
	return cmp.Or(protoNames[c.Proto], fmt.Sprint("protocol ", c.Proto)) + " " + remote
}

// reportHolds returns nil if cover is always on.
func (s *supervisor) reportHolds(plan *policy.Plan) *status.Holds {
	if !runsOnDemand(plan) {
		return nil
	}
	now, l := time.Now().In(s.sys.zone()), &s.holdLog
	h := &status.Holds{Today: l.holds, RunsToday: l.runs, Recent: slices.Clone(l.recent), Quiet: s.whyQuiet(plan)}
	if h.Quiet == status.QuietAsked && !s.memory.QuietUntil.IsZero() {
		h.QuietUntil = s.memory.QuietUntil.In(now.Location())
	}
	if hours := plan.Pairing.Hours; !hours.IsZero() {
		h.Timetable = &status.Timetable{Hours: hours.String(), On: hours.Contains(now), Changes: hours.NextChange(now)}
	}
	return h
}
