package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
)

// findHost lists the hosts that the file names, and finds this one among them.
func (p *planner) findHost() error {
	listed := map[string]bool{"": true}
	for _, r := range p.rules {
		if !listed[r.host] {
			listed[r.host], p.hosts = true, append(p.hosts, r.host)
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
	return fmt.Errorf("%s: %w %s", units.Text(cmp.Or(p.file, "configuration")), ErrUnknownHost, place{}.sprintf(
		"%s: no flow names it, so the others leave it no share; the hosts are %s. Choose one with --host, or add a flow with host = %[1]s to every host's copy",
		quote(p.facts.Host), units.Some(p.hosts)))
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
	add := func(r *rule, name, key string) {
		hosts := open
		switch {
		case len(open) == 0, r.host != "" && !slices.Contains(open, r.host):
			return
		case r.host != "" || r.mode == Bypass:
			hosts = []string{r.host}
		}
		// Past the limit the flows are only counted, for the error.
		if count += len(hosts); count <= MaxFlows {
			for _, host := range hosts {
				d := p.draft(r, name, key, host)
				if host != r.host {
					d.Name += "@" + host
				}
				if host != r.host && host != p.self {
					d.Key += "\x00" + host
				}
				drafts = append(drafts, d)
			}
		}
		if r.takesAll() {
			open = slices.DeleteFunc(open, func(host string) bool { return r.host == "" || host == r.host })
		}
	}
	for _, r := range p.rules {
		add(r, r.name, r.key())
	}
	add(p.defaultRule(), "default", "default")
	if count > MaxFlows {
		return nil, tooManyFlows(p.at(""), count)
	}
	return drafts, nil
}

// key returns the start of Flow.Key for the rule's flows. Quoting keeps any name from imitating another key.
func (r *rule) key() string { return "flow " + strconv.Quote(r.name) }
