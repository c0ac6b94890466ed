package ui

// This file says which buttons the page has, when each can help, and what a press does.

import (
	"context"
	"slices"

	"pfshaper/internal/status"
)

// The places of the buttons.
const (
	byVerdict  = "verdict"
	underLevel = "level"
)

type button struct {
	Name    string `json:"name"`
	Label   string `json:"label"`
	Place   string `json:"place"`
	Primary bool   `json:"primary"`
	Ask     string `json:"ask"` // what the user must agree to first

	doing string // shows from the press until its end
	helps func(*status.Report) bool
	// do returns what to say of its success, if the page would not show that anyway.
	do func(ctx context.Context, s Source, iface string) (string, error)
	// taken is set if do outlasts its effect, and reports whether that has come.
	taken func(*status.Report) bool
}

// The names of the buttons that are not alike in every state.
const (
	up      = "up"
	endHold = "end-hold"
)

var buttons = []*button{
	{
		Name: up, Label: "Switch on", Place: byVerdict, Primary: true, doing: "Switching on…", helps: canGoUp,
		do: func(ctx context.Context, s Source, _ string) (string, error) { return "", s.Up(ctx) },
	},
	{
		Name: "end-pause", Label: "End the pause", Place: byVerdict, Primary: true, doing: "Ending the pause…",
		helps: func(r *status.Report) bool { return r.Paused && r.Role != "" },
		do:    func(_ context.Context, s Source, _ string) (string, error) { return "", s.EndPause() },
	},
	{
		Name: "login", Label: "Open the login page", Place: byVerdict, Primary: true, doing: "Opening a browser window…", helps: wantsLogin,
		do:    func(ctx context.Context, s Source, _ string) (string, error) { return "", s.LogIn(ctx) },
		taken: func(r *status.Report) bool { return !wantsLogin(r) },
	},
	{
		Name: "down", Label: "Switch off…", Place: byVerdict, doing: "Switching off…", helps: canGoDown,
		Ask: "Your traffic will show: the network sees which sites you visit, when, and how much. " +
			"That lasts until you switch it on again, also after a reboot.",
		do: func(ctx context.Context, s Source, _ string) (string, error) { return "", s.Down(ctx) },
	},
	{
		Name: "hold-10m", Label: "Hold 10 min", Place: underLevel, Primary: true, doing: "Asking for the full rate…",
		helps: canHold, do: hold("10m"),
	},
	{Name: "hold-1h", Label: "1 hour", Place: underLevel, doing: "Asking for the full rate…", helps: canHold, do: hold("1h")},
	{
		Name: endHold, Label: "End hold", Place: underLevel, doing: "Ending the hold…", do: hold("0s"),
		helps: func(r *status.Report) bool { return r.Live != nil && r.HoldLeftNS > 0 },
	},
}

func find(among []*button, name string) *button {
	if i := slices.IndexFunc(among, func(b *button) bool { return b.Name == name }); i >= 0 {
		return among[i]
	}
	return nil
}

// offered returns the buttons that can help, in words that fit the machine.
func offered(r *status.Report) (all []*button) {
	for _, b := range buttons {
		if !b.helps(r) {
			continue
		}
		own := *b
		if own.Ask != "" && r.Role == status.RoleBox {
			own.Ask += " The household's devices go offline, or their traffic shows too."
		}
		if own.Name == up && r.State != status.Off {
			own.Label, own.doing = "Start it again", "Starting it again…"
		}
		all = append(all, &own)
	}
	return all
}

func hold(duration string) func(context.Context, Source, string) (string, error) {
	return func(_ context.Context, s Source, iface string) (string, error) {
		r, err := s.Hold(iface, duration)
		if err != nil {
			return "", err
		}
		return r.HoldResult(), nil
	}
}

func canGoUp(r *status.Report) bool {
	if r.Role == "" {
		return false
	}
	if r.Live == nil {
		return true
	}
	wayRound := r.Network != nil && r.Network.WayRound
	return r.State == status.Exposed && !wayRound
}

// canGoDown leaves a server out, since that would cut off its members, and often this page with them.
func canGoDown(r *status.Report) bool {
	return r.Connection != "" && r.Connection != status.Down && r.Connection != status.NoNetwork
}

func wantsLogin(r *status.Report) bool { return r.Connection == status.Portal && !loggingIn(r) }

func loggingIn(r *status.Report) bool {
	return r.Live != nil && r.Network != nil && r.Network.PortalOpen
}

// canHold reports whether a request would take some pair to the full rate, or keep it there.
func canHold(r *status.Report) bool {
	if !r.Works() || r.HoldObstacle() != "" || r.CapSpent {
		return false
	}
	// A request lifts this end's quiet and its timetable, and not the far end's.
	quietHere := r.Holds != nil && (r.Holds.Quiet != "" || r.Holds.Timetable != nil)
	return slices.ContainsFunc(r.Peers, func(p status.Peer) bool {
		onDemand := p.State() == status.LevelStandby || p.State() == status.LevelHold
		quietThere := p.Quiet && !quietHere
		return onDemand && p.Paired && !p.CapSpent && !allowanceSpent(&p) && !quietThere
	})
}

func (v *view) offers(name string) bool { return find(v.Buttons, name) != nil }
