package status

import (
	"fmt"
	"math"
	"slices"
	"time"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A page of pageBytes is an ordinary one. Below browsingBPS it takes over ten seconds to arrive.
const (
	pageBytes   = 2.5e6
	browsingBPS = 2e6
)

// A Gateway is what a plan gives each peer when some number of them are online, and all of those are busy.
type Gateway struct {
	Peers  int `json:"peers"`
	Online int `json:"online"`
	// The least and the most that a peer that is online is sent.
	LeastRateBPS float64 `json:"least_rate_bps"`
	MostRateBPS  float64 `json:"most_rate_bps"`
	// RateInBPS is an equal part of rate_in, or 0 without that.
	RateInBPS float64 `json:"rate_in_bps,omitempty"`
}

// SolveGateway is Solve for a WireGuard device of whose peers only the first few are online.
func SolveGateway(plan *policy.Plan, online int) (*Report, error) {
	ends, endOf := plan.FarEnds()
	conditions := policy.Conditions{Ends: make([]policy.EndCondition, len(ends))}
	for i := range ends {
		conditions.Ends[i].Offline = plan.ShareOnline && i >= online
	}
	shares, err := plan.Shares(conditions)
	if err != nil {
		return nil, err
	}
	now := *plan
	now.Flows, now.BytesPerDay = slices.Clone(plan.Flows), 0
	rates, stretch := make([]float64, len(ends)), 1.0
	for i, s := range shares {
		f := &now.Flows[i]
		if f.MaxDelay > 0 {
			stretch = max(stretch, float64(s.MaxDelay)/float64(f.MaxDelay))
		}
		f.Share, f.P, f.D, f.G, f.Tau, f.Psi, f.MaxDelay = s.Share, s.P, s.D, s.G, s.Tau, s.Psi, s.MaxDelay
		if endOf[i] != policy.NoEnd {
			rates[endOf[i]] += s.Share * plan.RateBPS
		}
		if f.Mode == policy.Private && !f.Elsewhere {
			now.BytesPerDay += s.Share * wholeRatePerDay(plan)
		}
	}
	now.BytesPerDay = math.Round(now.BytesPerDay)
	r, err := Solve(&now, Exact)
	if err != nil {
		return nil, err
	}
	r.Gateway = &Gateway{
		Peers: len(ends), Online: online, RateInBPS: plan.Pairing.RateInBPS / float64(online),
		LeastRateBPS: math.Round(slices.Min(rates[:online])), MostRateBPS: math.Round(slices.Max(rates[:online])),
	}
	r.warnOfShares(stretch)
	return r, nil
}

func pageTime(bps float64) string {
	return units.FormatTime(time.Duration(8e9 * pageBytes / bps).Round(100 * time.Millisecond))
}

func (r *Report) warnOfShares(stretch float64) {
	g := r.Gateway
	if stretch > 1.05 {
		r.Warn(Warnf("the shares are too small for the deadlines, which stretch to %.1f times as long", stretch).
			Remedyf("raise rate or max_delay"))
	}
	// A peer with no share at all is blocked or bypassed, which the plan shows already.
	if g.LeastRateBPS >= browsingBPS || g.LeastRateBPS == 0 {
		return
	}
	sharing := g.Peers
	if r.ShareOnline {
		sharing = g.Online
	}
	cure := "raise rate to " + units.FormatRate(float64(sharing)*browsingBPS) + ", or serve fewer peers"
	switch {
	case r.RateBPS >= float64(sharing)*browsingBPS:
		cure = "raise the max_rate or the weight of its flows"
	case sharing > g.Online:
		cure = fmt.Sprintf(`set share = "online" under [peers], so that the %d offline leave theirs to the others`, g.Peers-g.Online)
	}
	r.Warn(Warnf("a peer's share of %s is too small to browse on: a page of %s takes at least %s",
		units.FormatRate(g.LeastRateBPS), units.FormatBytes(pageBytes), pageTime(g.LeastRateBPS)).Remedyf("%s", cure))
}

func (g *Gateway) statements(shareOnline bool) []statement {
	if g == nil {
		return nil
	}
	each := units.FormatRate(g.LeastRateBPS) + when(g.MostRateBPS > 1.001*g.LeastRateBPS, " to "+units.FormatRate(g.MostRateBPS))
	each = "is sent " + each + when(g.RateInBPS > 0, ", and may send "+units.FormatRate(g.RateInBPS))
	if g.LeastRateBPS > 0 {
		each += fmt.Sprintf("; a page of %s takes at least %s", units.FormatBytes(pageBytes), pageTime(g.LeastRateBPS))
	}
	return []statement{
		{"Peers", fmt.Sprintf("%d, of which %d online and busy%s", g.Peers, g.Online, when(!shareOnline && g.Online < g.Peers, "; the others keep their shares"))},
		{"Each peer", each},
	}
}
