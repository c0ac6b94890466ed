package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A Tone says how well traffic is protected, for whatever shows that as a colour.
type Tone string

// The tones, from the best to the worst.
const (
	Good    Tone = "good"    // both directions are covered, and there is no warning
	Unknown Tone = "unknown" // there is nobody to cover, or nothing is known
	Partial Tone = "partial" // something shows, or a warning stands
	Bad     Tone = "bad"     // traffic leaves unshaped, or is dropped
)

// Worse returns the worse of two tones.
func (t Tone) Worse(other Tone) Tone {
	order := []Tone{Good, Unknown, Partial, Bad}
	return order[max(0, slices.Index(order, t), slices.Index(order, other))]
}

// A Verdict sums a status up for someone who only glances at it. It must never claim more than holds.
type Verdict struct {
	Tone   Tone   `json:"tone"`
	Word   string `json:"-"` // for a status bar
	Title  string `json:"title"`
	Detail string `json:"detail"` // commands stand in single quotes
}

// Verdict judges a status.
func (r *Report) Verdict() Verdict {
	if v, troubled := r.troubleVerdict(); troubled {
		return v
	}
	iface := cmp.Or(units.Text(r.Iface), "NAME")
	switch {
	case r.Paused:
		return Verdict{Bad, "PAUSED", "Paused: new connections are not covered", "They leave outside the tunnel, where an observer sees all of their timing and size."}
	case r.State == Shaping && r.Live != nil:
		v := r.shapingVerdict()
		if n := len(r.Warnings); n > 0 && v.Tone == Good {
			v.Tone, v.Title = Partial, "Cover runs both ways, with "+count(n, "warning")
			v.Word, v.Detail = "cover runs, "+count(n, "warning"), "It may be slow, or hide less than it should, until that is mended."
		}
		return v
	case r.State == Off:
		return Verdict{Bad, "OFF", "Not covered: no daemon is running",
			"Traffic leaves unshaped, so an observer sees all of its timing and size. Start with 'sudo pfshaperd --iface " + iface + "'."}
	case r.State == Blocked && r.Live == nil:
		return Verdict{Bad, "BLOCKED", "Blocked: the daemon is gone", "Private traffic on " + iface + " is dropped, rather than sent without cover."}
	case r.State == Blocked:
		return Verdict{Bad, "BLOCKED", "Blocked: " + iface + " cannot be shaped", "Private traffic is dropped, rather than sent without cover."}
	case r.State == Waiting:
		return Verdict{Partial, "waiting", "Waiting for " + iface,
			"The interface is down or gone. Traffic that takes another route meanwhile is not covered."}
	case r.State == Exposed:
		return Verdict{Bad, "EXPOSED", "Exposed: traffic may leave unshaped", "The gate on " + iface + " is missing, or another program runs ahead of it."}
	}
	return Verdict{Unknown, units.Text(r.State), "State: " + units.Text(r.State), "The daemon is newer than this command; upgrade pfshaper."}
}

func (r *Report) shapingVerdict() Verdict {
	census := r.Census()
	switch {
	case len(r.Flows) > 0 && !r.hasFlows(policy.Private):
		return Verdict{Bad, "NOT COVERED", "Not covered: no flow is private", "Open and bypass flows hide nothing."}
	case r.Link == policy.Ethernet || r.Link == policy.Plain:
		return Verdict{Partial, "shaped, not encrypted", "Shaped, on a link that is not encrypted",
			"Anyone who reads headers can tell the dummies apart, and sees all that comes back. To close that, " + useTunnel + "."}
	case !r.Link.Layer3():
		return Verdict{Partial, "covered outbound only", "Covered outbound, on this link only",
			"What comes back shows, as does everything beyond the next hop. To close that, " + useTunnel + "."}
	case r.Role == RoleServer && census.Online == 0:
		return Verdict{Unknown, "no member online", "No member is online",
			"Cover starts by itself when one connects. 'sudo pfshaper invite NAME' admits another machine."}
	case len(r.Peers) == 1 && census.Online == 0:
		return Verdict{Unknown, "far end " + r.Peers[0].State(), "The far end is " + r.Peers[0].State(),
			"Nothing is heard from it. Cover resumes by itself when it is back."}
	case len(r.Flows) == 0 || len(r.Peers) > 1 && census.Online == 0:
		return Verdict{Unknown, "no peer online", "No peer is online", "Cover starts by itself when one connects."}
	case census.Uncovered > 0 && census.Uncovered < census.Online:
		return Verdict{Partial, "partly covered", fmt.Sprintf("Covered both ways for %d of %d peers online", census.Online-census.Uncovered, census.Online),
			"What the others send is not shaped, which is enough to identify pages."}
	case !r.CoveredIn():
		return Verdict{Partial, "covered outbound only", "Covered outbound only", "What comes back is not shaped, which is enough to identify pages."}
	}
	v := Verdict{Good, "covered", "Covered in both directions", r.shows()}
	if r.hasFlows(policy.Open, policy.Bypass) {
		v.Detail += " Open and bypass flows are not hidden."
	}
	return v
}

func (r *Report) hasFlows(modes ...policy.Mode) bool {
	return slices.ContainsFunc(r.Flows, func(f Flow) bool { return !f.Elsewhere && slices.Contains(modes, f.Mode) })
}

// CoveredIn reports whether cover arrives from every far end that is online, and there is one.
func (r *Report) CoveredIn() bool {
	census := r.Census()
	return census.Online > 0 && census.Uncovered == 0
}

// Bar returns the status in a few words, for a status bar.
func (r *Report) Bar() string {
	parts := []string{cmp.Or(units.Text(r.Iface), "pfshaper") + ": " + r.Verdict().Word}
	if !r.Works() || r.Live == nil {
		return parts[0]
	}
	switch census := r.Census(); {
	case r.Serves():
		parts = append(parts, fmt.Sprintf("%d of %d online", census.Online, len(r.Peers)))
	case census.Standby > 0:
		parts = append(parts, LevelStandby)
	case census.Hold > 0:
		parts = append(parts, LevelHold)
	}
	if r.CapSpent {
		parts = append(parts, "cap spent")
	} else if r.BytesToday > 0 {
		parts = append(parts, units.FormatBytes(float64(r.BytesToday))+" today")
	}
	return strings.Join(parts, ", ")
}

// count writes "1 peer" or "2 peers".
func count(n int, noun string) string { return fmt.Sprint(n, " ", noun, when(n != 1, "s")) }
