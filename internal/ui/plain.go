package ui

// This file words warnings for someone who has not read the manual. The daemon's own words go behind a fold.

import (
	"cmp"
	"regexp"
	"strings"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

type notice struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
	Detail  string `json:"detail"` // empty if it would only repeat the others
}

// A plainWarning stands for the warnings whose problem has one of some phrases. A test finds each in the daemon's source.
type plainWarning struct {
	phrases []string
	problem string
	remedy  string // empty to keep the warning's own; a setting in braces stands for the way to change it
}

const easeLoad = "close programs that keep this machine busy, or lower the rate {rate}"

var plainWarnings = []plainWarning{
	{[]string{"slots were missed"}, "this machine is too busy to keep the cover even, and the gaps can hint at what you do", easeLoad},
	{
		[]string{"its stream had gaps", "since the stream had gaps"},
		"the cover had gaps, so traffic waits until it is even again", "that takes a few seconds",
	},
	{
		[]string{"does not hold even the slowest stream", "has lost its real-time priority"},
		"this machine is too busy to keep the cover even, so traffic waits", easeLoad,
	},
	{
		[]string{"the rate has stepped down", "asks for has stepped down", "the VPN was often late"},
		"traffic is slower for a while, since this machine could not keep up", "the speed comes back by itself; if this recurs, " + easeLoad,
	},
	{
		[]string{"too low for the deadlines"},
		"the rate is low, so traffic waits longer than it should", "if the network is not the limit, raise it {rate}",
	},
	{[]string{"no peer has a session"}, "nothing answers at the other end of the tunnel", "check that it is switched on, and can be reached"},
	{[]string{"the inbound direction is not shaped"}, "what comes back has no cover, which is enough to tell which pages are visited", ""},
	{[]string{"dummies are vanishing"}, "some of the cover is not being sent, so real traffic may stand out", ""},
	{[]string{"packing is off"}, "small packets are slow, since the other end cannot take several at once", ""},
	{[]string{"not paired with"}, "the two ends have not agreed on a rate, so traffic may be slow or cost more", ""},
	{[]string{"frames are lost on the way here"}, "the network loses much of what is sent to you", "lower the rate at the other end"},
	{[]string{"the data cap is used up"}, "the data cap is used up, so nothing is sent until its period ends", "to go on, raise it {cap}"},
	{[]string{"leaves no room for a hold"}, "the data cap is nearly spent, so traffic stays slow, and covered", "to go on, raise it {cap}"},
	{[]string{"has no peers, so nothing is sent"}, "no other machine is admitted yet", "each gets its cover once it is"},
	{[]string{"does not answer: "}, "the daemon is there, but does not answer", ""},
	{[]string{"MAY BE LEAVING UNSHAPED", "ahead of the gate", "has no gate"}, "traffic may be leaving without cover", ""},
}

// waysToChange are, for each role, the words that replace a setting in braces.
var waysToChange = map[string]*strings.Replacer{
	"":                strings.NewReplacer("{rate}", "with 'pfshaper rate RATE'", "{cap}", "in the configuration, and run 'pfshaper reload'"),
	status.RoleServer: strings.NewReplacer("{rate}", "with 'pfshaper setup --rate RATE'", "{cap}", "with 'pfshaper setup --data-cap DATA'"),
	status.RoleClient: clientsWays,
	status.RoleBox:    clientsWays,
}

var clientsWays = strings.NewReplacer(
	"{rate}", "with 'pfshaper join --up RATE --down RATE'", "{cap}", "with 'pfshaper join --data-cap DATA'")

var (
	// jargon matches our terms of art, and the keys of the configuration.
	jargon = regexp.MustCompile(`\b(slots?|frames?|dumm(y|ies)|re-timer|gate|qdisc|cgroups?|deadlines?|real-time)\b|\w_\w| = `)
	// names matches what a warning quotes, which may be any text.
	names = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
)

func hasJargon(text string) bool { return jargon.MatchString(names.ReplaceAllString(text, "")) }

func plainWordsFor(w status.Warning) plainWarning {
	problem := names.ReplaceAllString(w.Problem, "")
	for _, plain := range plainWarnings {
		for _, phrase := range plain.phrases {
			if strings.Contains(problem, phrase) {
				return plain
			}
		}
	}
	if hasJargon(problem) {
		return plainWarning{problem: "something in this machine or its settings may weaken the cover, or slow traffic down"}
	}
	return plainWarning{problem: w.Problem}
}

// newNotice words a warning of a report. If no plain remedy is known, it points to the doctor.
func newNotice(r *status.Report, w status.Warning) notice {
	plain := plainWordsFor(w)
	remedy := cmp.Or(plain.remedy, w.Remedy)
	if ways := waysToChange[r.Role]; ways != nil {
		remedy = ways.Replace(remedy)
	}
	switch {
	case remedy != "" && !hasJargon(remedy):
	case r.Role == "":
		remedy = "look further with 'pfshaper doctor --iface " + r.Iface + "'"
	case r.Live == nil:
		remedy = "'pfshaper up' starts the daemon again"
	default:
		remedy = "look further with 'pfshaper doctor'"
	}
	n := notice{Problem: sentence(units.Text(plain.problem)), Remedy: sentence(status.WithSudo(units.Text(remedy)))}
	if plain.problem != w.Problem || w.Remedy != "" && remedy != w.Remedy {
		n.Detail = sentence(units.Text(w.Error()))
	}
	return n
}
