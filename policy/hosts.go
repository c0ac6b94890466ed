package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
	"pfshaper/policy/internal/config"
)

// findHost lists the hosts that the file names, and finds this one among them.
func (p *planner) findHost() error {
	listed := map[string]bool{"": true}
	for _, r := range p.Rules {
		if !listed[r.Host] {
			listed[r.Host] = true
			p.hosts = append(p.hosts, r.Host)
		}
	}
	if len(p.hosts) == 0 || p.facts.Host == "" && p.facts.Link == NoLink {
		return nil
	}
	full := strings.ToLower(p.facts.Host)
	short, _, _ := strings.Cut(full, ".")
	for _, name := range []string{full, short} {
		if name != "" && listed[name] {
			p.self = name
			return nil
		}
	}
	return fmt.Errorf("%s: %w %s", units.Text(cmp.Or(p.Name, "configuration")), ErrUnknownHost, config.Place{}.Sprintf(
		"%s: no flow names it, so the others leave it no share; the hosts are %s. "+
			"Choose one with --host, or add a flow with host = %[1]s to every host's copy",
		config.Quote(p.facts.Host), units.Some(p.hosts)))
}

// runs reports whether a flow that names host, or none, belongs to this plan.
func (p *planner) runs(host string) bool { return host == "" || p.self == "" || host == p.self }

// fileFlows returns the flows of all hosts, which are the same whichever host plans. A flow that names no host
// runs on each, with a share on each, and a host that has no flow for everything else gets a default.
func (p *planner) fileFlows() ([]draft, error) {
	// open are the hosts that do not yet have a flow for everything else. With no hosts in the file, "" is the one.
	open := slices.Clone(p.hosts)
	if len(open) == 0 {
		open = []string{""}
	}
	var drafts []draft
	count := 0
	add := func(r *config.Rule, name, key string) {
		hosts := open
		switch {
		case len(open) == 0, r.Host != "" && !slices.Contains(open, r.Host):
			return
		case r.Host != "" || r.Mode == Bypass:
			hosts = []string{r.Host}
		}
		// Past the limit the flows are only counted, for the error.
		count += len(hosts)
		if count <= MaxFlows {
			for _, host := range hosts {
				d := p.draft(r, name, key, host)
				if host != r.Host {
					d.Name += "@" + host
				}
				if host != r.Host && host != p.self {
					d.Key += "\x00" + host
				}
				drafts = append(drafts, d)
			}
		}
		if r.TakesAll() {
			open = slices.DeleteFunc(open, func(host string) bool { return r.Host == "" || host == r.Host })
		}
	}
	for _, r := range p.Rules {
		add(r, r.Name, keyOf(r))
	}
	add(p.DefaultRule(), "default", "default")
	if count > MaxFlows {
		return nil, config.TooManyFlows(p.At(""), count)
	}
	return drafts, nil
}

// keyOf returns the start of Flow.Key for a rule's flows. Quoting keeps any name from imitating another key.
func keyOf(r *config.Rule) string { return "flow " + strconv.Quote(r.Name) }
