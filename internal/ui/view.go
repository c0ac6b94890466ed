package ui

import (
	"cmp"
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
	made  time.Time
	iface string

	Iface    string           `json:"iface"`
	Verdict  status.Verdict   `json:"verdict"`
	Warnings []status.Warning `json:"warnings"`
	Out      direction        `json:"out"`
	In       direction        `json:"in"`
	Visible  string           `json:"visible"`

	// The cards are nil unless the daemon is shaping.
	Level   *card  `json:"level"`
	CanHold bool   `json:"can_hold"`
	Held    bool   `json:"held"` // at the user's request
	Data    *card  `json:"data"`
	Cap     *meter `json:"cap"`
	Limit   *card  `json:"limit"`

	Census string    `json:"census"`
	Peers  []peerRow `json:"peers"` // on a gateway
}

type direction struct {
	Tone  status.Tone `json:"tone"`
	Badge string      `json:"badge"`
	Empty string      `json:"empty"` // stands in a chart that has no sample
	Real  series      `json:"real"`
	Wire  series      `json:"wire"`
}

// A peerRow has a cell for each of the columns in page/peers.js.
type peerRow struct {
	Tone  status.Tone `json:"tone"`
	Cells []cell      `json:"cells"`
}

type cell struct {
	Text  string  `json:"text"`
	Value float64 `json:"value"` // to sort by
}

// newView words a status, or the error that came in its place.
func newView(r *status.Report, err error, h *history) *view {
	v := &view{made: time.Now()}
	v.Out = direction{Tone: status.Unknown, Empty: "Not measured", Real: h.realOut, Wire: h.wireOut}
	v.In = direction{Tone: status.Unknown, Empty: "Not measured", Real: h.realIn, Wire: h.wireIn}
	if err != nil {
		v.Verdict = status.Verdict{Tone: status.Unknown, Title: "The state is unknown", Detail: sentence(units.Text(err.Error()))}
		return v
	}
	v.iface, v.Iface, v.Verdict = r.Iface, units.Text(r.Iface), r.Verdict()
	for _, w := range r.Warnings {
		v.Warnings = append(v.Warnings, inSentences(w, v.Iface))
	}
	if r.State != status.Shaping || r.Live == nil {
		if r.State == status.Off || r.State == status.Exposed {
			v.Out.Tone, v.Out.Badge = status.Bad, "Not covered"
		} else if r.State == status.Blocked {
			v.Out.Badge = "Dropped"
		}
		return v
	}
	v.Visible = r.StillVisible()
	v.judgeDirections(r)
	v.addCards(r)
	if len(r.Peers) > 1 {
		v.Census = r.Census().String()
		for i := range r.Peers {
			v.Peers = append(v.Peers, newPeerRow(&r.Peers[i]))
		}
	}
	return v
}

func (v *view) judgeDirections(r *status.Report) {
	census := r.Census()
	v.Out.Empty = "Measuring"
	switch {
	case v.Verdict.Tone == status.Unknown: // Nobody is there.
		v.Out.Empty = "Nothing is sent"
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

// inSentences words a warning for the page. One with no remedy points to the doctor.
func inSentences(w status.Warning, iface string) status.Warning {
	remedy := cmp.Or(units.Text(w.Remedy), "look further with 'sudo pfshaper doctor --iface "+iface+"'")
	return status.Warning{Problem: sentence(units.Text(w.Problem)), Remedy: sentence(remedy)}
}

// sentence adds a full stop, and a capital unless the first word is a name, such as wg0 or max_delay.
func sentence(text string) string {
	word, _, _ := strings.Cut(text, " ")
	if first, size := utf8.DecodeRuneInString(word); size > 0 && !strings.ContainsAny(word, "_0123456789") && !strings.HasPrefix(word, "pfshaper") {
		text = string(unicode.ToUpper(first)) + text[size:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

func newPeerRow(p *status.Peer) peerRow {
	tone, state := status.Good, p.State()
	limit, _ := p.Limit()
	switch {
	case !p.Here():
		tone = status.Unknown
	case !p.Shaped:
		tone, state = status.Bad, "uncovered"
	case p.LimitedBy == status.ByPath || p.LimitedBy == status.ByTunnel || len(p.Notes()) > 0:
		tone = status.Partial
	}
	if notes := p.Notes(); len(notes) > 0 {
		limit += " (" + strings.Join(notes, "; ") + ")"
	}
	out, in := p.Rates()
	loss, lossIn := p.Losses()
	if p.LossIn > p.Loss {
		loss = lossIn
	}
	measured := func(text string, value float64) cell {
		if text == "" {
			value = -1 // below every real value
		}
		return cell{text, value}
	}
	return peerRow{tone, []cell{
		{Text: units.Text(p.Name)}, {state, float64(p.Rank())}, measured(out, p.RateOutBPS), measured(in, p.RateInBPS),
		{Text: limit}, measured(p.RoundTrip(), float64(p.RTTNS)), measured(loss, max(p.Loss, p.LossIn)),
	}}
}
