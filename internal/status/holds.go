package status

import (
	"cmp"
	"fmt"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// The values of Holds.Quiet.
const (
	QuietAsked  = "asked"  // by 'pfshaper quiet'
	QuietLocked = "locked" // the screen is
)

// Holds says what takes a daemon to its full rate, and what keeps it from that. It reveals the hidden activity, so the
// daemon keeps it in memory alone. Times are in the daemon's time zone. Its methods take nil, and then say nothing.
type Holds struct {
	// These count since midnight, or since the daemon started if that was later. A run is a hold and its renewals.
	Today     int `json:"today"`
	RunsToday int `json:"runs_today"`
	// Recent are the last few runs, the newest first. Only an end that asks for cover on demand has them.
	Recent []Run `json:"recent,omitempty"`

	Quiet      string    `json:"quiet,omitempty"`      // why no new run begins
	QuietUntil time.Time `json:"quiet_until,omitzero"` // if it was asked for with a time

	Timetable *Timetable `json:"timetable,omitempty"` // with cover = "hours"
}

// A Run is a hold and its renewals.
type Run struct {
	Began time.Time `json:"began"`
	Holds int       `json:"holds"`
	Asked bool      `json:"asked,omitempty"` // 'pfshaper hold' began it, at either end
	// Connection carried most of the last bytes before it began, as in "tcp 192.0.2.1:443". It is "" if none did.
	Connection string `json:"connection,omitempty"`
}

// A Timetable is the key hours, and where the clock stands in it.
type Timetable struct {
	Hours   string    `json:"hours"`
	On      bool      `json:"on"`
	Changes time.Time `json:"changes,omitzero"`
}

const timeOfDay = "15:04"

// Count words today's holds, as in "12 today, in 3 runs".
func (h *Holds) Count() string {
	switch {
	case h == nil || h.Timetable != nil:
		return ""
	case h.Today == 0:
		return "none today"
	}
	return fmt.Sprintf("%d today, in %s", h.Today, count(h.RunsToday, "run"))
}

// Cause words what began the run.
func (r Run) Cause() string {
	return cmp.Or(when(r.Asked, "'pfshaper hold'"), units.Text(r.Connection), "the far end")
}

// String words the run, as in "Mon 14:02:10, 2 holds, begun by tcp 192.0.2.1:443".
func (r Run) String() string {
	return fmt.Sprintf("%s, %s, begun by %s", r.Began.Format("Mon "+time.TimeOnly), count(r.Holds, "hold"), r.Cause())
}

// WhyQuiet returns sentences on why no new run of holds begins, or "".
func (h *Holds) WhyQuiet() string {
	switch {
	case h == nil || h.Quiet == "":
		return ""
	case h.Quiet == QuietLocked:
		return "The screen is locked, so traffic begins no new run of holds. 'sudo pfshaper hold' still does."
	}
	until := when(!h.QuietUntil.IsZero(), " until "+h.QuietUntil.Format("Mon "+timeOfDay))
	return "Traffic begins no new run of holds" + until + ", and stays at standby, slow but covered. 'sudo pfshaper quiet off' ends that."
}

// Schedule words the timetable, as in "07:00-23:00; standby until 07:00", or returns "" if there is none.
func (h *Holds) Schedule() string {
	if h == nil || h.Timetable == nil {
		return ""
	}
	t := h.Timetable
	level := cmp.Or(when(t.On, "the full rate"), "standby")
	return units.Text(t.Hours) + when(!t.Changes.IsZero(), "; "+level+" until "+t.Changes.Format(timeOfDay))
}

// QuietResult says what has come of a request for quiet or its end, from a status that followed it.
func (h *Holds) QuietResult() string {
	return cmp.Or(h.WhyQuiet(), "Traffic begins holds again.")
}

// statements are the rows of the table.
func (h *Holds) statements() []statement {
	if h == nil {
		return nil
	}
	rows := []statement{{"Hours", h.Schedule()}, {"Quiet", h.WhyQuiet()}, {"Holds", h.Count()}}
	for _, run := range h.Recent {
		rows = append(rows, statement{"", run.String()})
	}
	return rows
}

// What the kinds of cover leave for an observer to see.
const (
	OnDemandShows = demand.Shows
	HoursShow     = "the hours that you chose, and so your time zone, but not when you are active"
	// peersShow is OnDemandShows for those who ask a server for it.
	peersShow = "when and for how long they are active, and so whether they browse or stream, and a large download's size"
)

func (r *Report) byHours() bool { return r.Pairing != nil && r.Pairing.Cover == policy.ByHours }

// shows returns a sentence on what an observer sees of cover that runs both ways.
func (r *Report) shows() string {
	census := r.Census()
	onDemand := census.Standby+census.Hold > 0
	switch {
	case r.byHours():
		return "Cover follows a timetable: an observer sees " + HoursShow + "."
	case r.Serves() && onDemand:
		return "An observer sees who is online and, for those on demand, " + peersShow + "."
	case r.Serves():
		return "An observer sees who is online, and a steady stream for each."
	case onDemand:
		return "Cover is on demand: an observer sees " + OnDemandShows + "."
	}
	return "An observer sees steady streams, whatever you do."
}
