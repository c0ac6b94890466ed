package ui

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A view is all that the page shows, already in words. It does not change once it is made.
// Its JSON is private to the page; programs read 'status --json'.
type view struct {
	made   time.Time
	report *status.Report // nil if there was none

	Iface    string         `json:"iface"`
	Verdict  status.Verdict `json:"verdict"`
	Buttons  []*button      `json:"buttons"`
	Note     *note          `json:"note"` // added to a copy, as that is served
	Warnings []notice       `json:"warnings"`
	Out      direction      `json:"out"`
	In       direction      `json:"in"`
	Visible  string         `json:"visible"`

	// Each of these is nil where it does not apply.
	Level *card     `json:"level"`
	Data  *card     `json:"data"`
	Cap   *meter    `json:"cap"`
	Limit *card     `json:"limit"`
	Holds *holdList `json:"holds"`
	Parts []part    `json:"parts"`
	Peers *peerList `json:"peers"`
}

type direction struct {
	Tone  status.Tone `json:"tone"`
	Badge string      `json:"badge"`
	Empty string      `json:"empty"` // stands in a chart that has no sample
	Real  series      `json:"real"`
	Wire  series      `json:"wire"`
}

// newView words a status, or the error that came in its place.
func newView(r *status.Report, err error, h *history) *view {
	v := &view{made: time.Now()}
	if err != nil {
		v.Verdict = status.Verdict{Tone: status.Unknown, Title: "The state is unknown", Detail: sentence(units.Text(err.Error()))}
		v.withoutCharts(status.Unknown, "", "Not measured", "Not measured")
		return v
	}
	v.report, v.Iface, v.Verdict, v.Buttons = r, units.Text(r.Iface), r.Verdict(), offered(r)
	for _, w := range r.Warnings {
		if n := newNotice(r, w); !v.repeats(n) {
			v.Warnings = append(v.Warnings, n)
		}
	}
	v.addTraffic(r, h)
	if r.Live != nil {
		v.addCards(r)
		v.Holds, v.Parts, v.Peers = newHoldList(r), newParts(r), newPeerList(r)
	}
	return v
}

// repeats reports whether the page has the plain words of a warning already, and then adds its detail to those.
func (v *view) repeats(n notice) bool {
	i := slices.IndexFunc(v.Warnings, func(shown notice) bool { return shown.Problem == n.Problem && shown.Remedy == n.Remedy })
	if i >= 0 {
		v.Warnings[i].Detail += "\n" + n.Detail
	}
	return i >= 0
}

// addTraffic draws the counters only while they are all of the traffic. Otherwise they would pass for what an observer sees.
func (v *view) addTraffic(r *status.Report, h *history) {
	const waits = "Your traffic waits. None of it leaves without cover."
	switch {
	case r.State == status.Off && r.Role == status.RoleServer:
		v.withoutCharts(status.Unknown, "", "Nothing is sent", "Nothing is received")
	case r.Paused || r.State == status.Off:
		v.withoutCharts(status.Bad, "Not covered",
			"An observer sees where your traffic goes, when, and how much.", "An observer sees the timing and size of all that comes back.")
		v.Visible = "Visible now: when you are active, and how much you send and receive."
		if r.Role != "" {
			v.Visible = "Visible now: the sites that you visit, the names that you look up, and when and how much you send and receive."
		}
	case r.State == status.Exposed:
		v.withoutCharts(status.Bad, "Not covered", "Some traffic may leave without cover.", "What comes back to it shows too.")
	case loggingIn(r):
		v.withoutCharts(status.Partial, "Held back",
			"Only the login window gets out. All other traffic waits.", "Only the login window gets answers.")
		v.Visible = "Visible now: all that the login window does, and that this machine tries to reach its server."
	case r.CutOff() && r.Live != nil:
		v.withoutCharts(status.Unknown, "Held back", waits, "Nothing arrives from the server.")
		v.Visible = "Still visible: that this machine tries to reach its server."
	case r.State == status.Blocked:
		v.withoutCharts(status.Unknown, "Held back", waits, "Not measured")
	case r.State != status.Shaping || r.Live == nil:
		v.withoutCharts(status.Unknown, "", "Not measured", "Not measured")
	default:
		v.Out = direction{Tone: status.Unknown, Real: h.realOut, Wire: h.wireOut}
		v.In = direction{Tone: status.Unknown, Empty: "Not measured", Real: h.realIn, Wire: h.wireIn}
		v.Visible = r.StillVisible()
		v.judgeDirections(r)
	}
}

func (v *view) withoutCharts(tone status.Tone, badge, out, in string) {
	v.Out, v.In = direction{Tone: tone, Badge: badge, Empty: out}, direction{Tone: tone, Badge: badge, Empty: in}
}

func (v *view) judgeDirections(r *status.Report) {
	census := r.Census()
	v.Out.Empty = "Measuring"
	switch {
	case v.Verdict.Tone == status.Unknown: // Nobody is there.
		v.Out.Empty = "Nothing is sent"
		return
	case r.Connection == status.Unreachable: // The server answers without its daemon.
		v.Out.Tone, v.Out.Badge = status.Good, "Covered"
		v.In = direction{Tone: status.Bad, Badge: "Not covered", Empty: "An observer sees the timing and size of all that comes back."}
		return
	case v.Verdict.Tone == status.Bad:
		v.Out.Tone, v.Out.Badge, v.In.Tone, v.In.Badge = status.Bad, "Not covered", status.Bad, "Not covered"
		return
	case r.Link == policy.Ethernet || r.Link == policy.Plain:
		v.Out.Tone, v.Out.Badge = status.Partial, "Shaped, but headers show"
	default:
		v.Out.Tone, v.Out.Badge = status.Good, "Covered"
	}
	switch {
	case r.CoveredIn():
		v.In.Tone, v.In.Badge, v.In.Empty = v.Out.Tone, v.Out.Badge, "Cover arrives. It is drawn only between ends that have pair = true."
		if slices.ContainsFunc(r.Peers, func(p status.Peer) bool { return p.Paired }) {
			v.In.Empty = v.Out.Empty
		}
	case census.Uncovered < census.Online:
		v.In.Tone, v.In.Badge = status.Partial, fmt.Sprintf("Covered for %d of %d peers", census.Online-census.Uncovered, census.Online)
	default:
		v.In.Tone, v.In.Badge, v.In.Empty = status.Bad, "Not covered", "An observer sees the timing and size of all that comes back."
	}
}

// sentence adds a full stop, and a capital unless the first word is a name, such as wg0 or max_delay.
func sentence(text string) string {
	word, _, _ := strings.Cut(text, " ")
	if first, size := utf8.DecodeRuneInString(word); size > 0 && !strings.ContainsAny(word, "_0123456789") && !strings.HasPrefix(word, "pfshaper") {
		text = string(unicode.ToUpper(first)) + text[size:]
	}
	return strings.TrimSuffix(text, ".") + "."
}
