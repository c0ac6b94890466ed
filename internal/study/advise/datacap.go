package advise

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	// Settings are quick enough if a page of pageBytes loads from standby within pageGoal.
	pageBytes = 2.5e6
	pageGoal  = 5 * time.Second
	// A replay lacks what TCP and TLS do first: their round trips, the bytes of their handshakes, and slow start from a first window.
	pageSetUp                        = 300 * time.Millisecond
	handshakeBytes, firstWindowBytes = 6e3, 14e3

	// A hold hides enough if the best guess is within leakSlack of that under the hold that hides most.
	leakSlack = 0.01
	// leastUplink is the uplink's least share of the downlink's rate. It carries acknowledgements, which traces may lack.
	leastUplink = 1.0 / 12
	// The rates of the advice lie between these, both directions together.
	leastBPS, mostBPS = 1e6, 100e6
	// searchDays is how many days the search replays. The advice is then fitted on all.
	searchDays = 15
	// headroom keeps each fit a little under the cap, so that it ends in few rounds.
	headroom = 0.99
)

var (
	holdsTried = []time.Duration{5 * time.Second, 10 * time.Second, 20 * time.Second, 30 * time.Second, demand.DefaultHold, 2 * time.Minute}
	// A lower standby rate is tried only if no hold is quick enough at the one before.
	standbysTried = []float64{demand.DefaultStandbyBPS, 64e3, 32e3, 24e3}
)

// A CapGoal is a data cap, and the days that must fit in it.
type CapGoal struct {
	Bytes      float64
	Period     units.Period
	Days       []sim.Day
	Background sim.Traffic // beside each day's visits: nil, or sim.Desktop
}

// A Choice is settings for cover on demand, and how the days and pages fare under them.
type Choice struct {
	sim.OnDemand
	Day        sim.Bill      `json:"day"`
	Page       time.Duration `json:"page_ns"`              // to load pageBytes from standby
	Identified *float64      `json:"identified,omitempty"` // by the best possible guess; only with labelled pages
}

// A capSearch fits settings to a cap.
type capSearch struct {
	budget     float64 // bytes a day
	uplink     float64 // the uplink's rate over the downlink's
	pages      []sim.Traffic
	background sim.Traffic
	labels     []string // of the pages, or nil
}

// ForCap finds the rates and the hold for a data cap. Each visit of the goal's days loads one of the traces.
func ForCap(ctx context.Context, traces []*trace.Trace, goal CapGoal, progress func(step string)) (*CapAdvice, error) {
	a := &CapAdvice{goal: goal, BytesPerDay: goal.Bytes / goal.Period.Days(), Input: trace.Readings(traces), Warnings: []string{}}
	s := capSearch{budget: a.BytesPerDay, pages: sim.AllTraffic(traces), background: goal.Background}
	var up, all float64
	for _, t := range traces {
		up, all = up+float64(trace.Bytes(trace.Direction(t.Packets, true))), all+float64(trace.Bytes(t.Packets))
	}
	s.uplink = min(max(up/max(all-up, 1), leastUplink), 1/leastUplink)
	if s.labels, a.Chance = pageLabels(traces); s.labels == nil {
		a.Warnings = append(a.Warnings, "the traces are not several visits to each of several pages (PAGE-VISIT.tsv), so the leak is not measured, and no hold under the default is advised")
	}

	some := typicalDays(goal.Days)
	var best *Choice
	for _, standby := range standbysTried {
		progress("searching with standby at " + units.FormatRate(standby))
		choices, err := s.tryHolds(ctx, standby, some)
		if err != nil {
			return nil, err
		}
		if c := pick(choices); c != nil && (best == nil || c.Page < best.Page) {
			best, a.Holds = c, choices
		}
		if best != nil && best.Page <= pageGoal {
			break
		}
	}
	var err error
	if best != nil {
		progress("fitting all the days")
		if best, err = s.fit(ctx, best.OnDemand, goal.Days); err != nil {
			return nil, err
		}
	}
	if best == nil {
		return nil, fmt.Errorf("%w: these days do not fit in %s a day, even at %s and with standby at %s; give a larger --data-cap",
			ErrOutOfReach, units.FormatBytes(s.budget), units.FormatRate(leastBPS), units.FormatRate(slices.Min(standbysTried)))
	}
	a.Choice = *best
	if a.Page > pageGoal {
		a.Warnings = append(a.Warnings, fmt.Sprintf("at this cap a page of %s takes %s", units.FormatBytes(pageBytes), units.FormatTime(a.Page)))
	}
	a.Client, a.Server = a.configs()
	return a, nil
}

// pageLabels returns each trace's page and the share of the most visited one, or nil if pages cannot be told apart.
func pageLabels(traces []*trace.Trace) (labels []string, chance float64) {
	visits := map[string]int{}
	for _, t := range traces {
		labels = append(labels, t.Label)
		visits[t.Label]++
		chance = max(chance, float64(visits[t.Label])/float64(len(traces)))
	}
	if visits[""] > 0 || len(visits) < 2 || len(visits) > len(traces)/2 {
		return nil, 0
	}
	return labels, chance
}

// typicalDays returns up to searchDays of the days, evenly spread from the quietest to the busiest.
func typicalDays(days []sim.Day) (some []sim.Day) {
	sorted := slices.SortedStableFunc(slices.Values(days), func(a, b sim.Day) int { return cmp.Compare(len(a), len(b)) })
	n := min(searchDays, len(days))
	for i := range n {
		some = append(some, sorted[(2*i+1)*len(days)/(2*n)])
	}
	return some
}

// tryHolds returns the fastest settings that fit the days, for each hold that has any.
func (s capSearch) tryHolds(ctx context.Context, standbyBPS float64, days []sim.Day) (choices []Choice, err error) {
	last := s.at(sim.OnDemand{StandbyBPS: standbyBPS}, mostBPS)
	for _, hold := range holdsTried {
		if last.Hold = hold; s.labels == nil && hold < demand.DefaultHold {
			continue
		}
		c, err := s.fit(ctx, last, days)
		if c == nil {
			return choices, err // a longer hold costs more still
		}
		choices, last = append(choices, *c), c.OnDemand
	}
	return choices, nil
}

// at returns the settings with rates that add up to bps, rounded down to what people would type.
func (s capSearch) at(settings sim.OnDemand, bps float64) sim.OnDemand {
	down := bps / (1 + s.uplink)
	settings.UpBPS, settings.DownBPS = math.Floor(s.uplink*down/1e4)*1e4, math.Floor(down/1e4)*1e4
	return settings
}

// fit lowers the rates until both the mean and the median day fit the budget. It returns nil if none do.
// Slower pages keep more holds going, so one division does not settle it.
func (s capSearch) fit(ctx context.Context, settings sim.OnDemand, days []sim.Day) (*Choice, error) {
	for {
		results, err := settings.ReplayDays(ctx, days, s.pages, s.background)
		if err != nil {
			return nil, err
		}
		bill := settings.Bill(results)
		if max(bill.MeanBytes, bill.MedianBytes) <= s.budget {
			return s.choice(ctx, settings, bill)
		}
		held := max(bill.MeanHeld, bill.MedianHeld)
		forHolds := s.budget - settings.Bytes(0, 24*time.Hour-held)
		bps := headroom * (settings.UpBPS + settings.DownBPS) * forHolds / settings.Bytes(held, held)
		if !(bps >= leastBPS) {
			return nil, nil
		}
		settings = s.at(settings, bps)
	}
}

func (s capSearch) choice(ctx context.Context, settings sim.OnDemand, bill sim.Bill) (*Choice, error) {
	c := &Choice{OnDemand: settings, Day: bill, Page: pageTime(ctx, settings)}
	if s.labels == nil {
		return c, nil
	}
	results, err := settings.ReplayAll(ctx, s.pages)
	if err != nil {
		return nil, err
	}
	c.Identified = new(float64(sim.BestGuess(results, s.labels)) / float64(len(s.labels)))
	return c, nil
}

// pageTime returns how long a small request and an answer of pageBytes take from standby.
func pageTime(ctx context.Context, s sim.OnDemand) time.Duration {
	request := s.Replay(ctx, sim.NewTraffic([]trace.Packet{{Size: 500, Up: true}}))
	answer := s.Replay(ctx, sim.NewTraffic([]trace.Packet{{Size: pageBytes}}))
	// In slow start a sender offers twice what standby carries, until that is more than background traffic would.
	burst, drain := demand.Allowance(s.StandbyBPS)
	goodput := demand.StandbyGoodput(s.StandbyBPS)
	atStandby := handshakeBytes/goodput + max(burst-firstWindowBytes, 0)/(2*goodput-drain)
	return (pageSetUp + time.Duration(atStandby*1e9) + request.Loaded + answer.Loaded).Round(10 * time.Millisecond)
}

// pick chooses among the holds that hide enough: the quick one nearest to the default, or else the quickest.
func pick(choices []Choice) *Choice {
	if len(choices) == 0 {
		return nil
	}
	leak := func(c Choice) float64 { return *cmp.Or(c.Identified, new(0.0)) }
	least := leak(slices.MinFunc(choices, func(a, b Choice) int { return cmp.Compare(leak(a), leak(b)) }))
	enough := slices.DeleteFunc(slices.Clone(choices), func(c Choice) bool { return leak(c) > least+leakSlack })
	return new(slices.MinFunc(enough, func(a, b Choice) int {
		return cmp.Or(cmp.Compare(max(a.Page, pageGoal), max(b.Page, pageGoal)),
			cmp.Compare((a.Hold-demand.DefaultHold).Abs(), (b.Hold-demand.DefaultHold).Abs()))
	}))
}
