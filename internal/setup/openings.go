package setup

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A packet must pass every firewall on a machine, so our own table cannot admit what another one drops.
// On a server, each chain of another firewall that drops by default gets a few rules at its top. They
// carry a comment by which we find them again, and nothing else in that firewall is touched.

// A foreignChain is another firewall's input or forward chain.
type foreignChain struct {
	name  string     // for people
	drops bool       // by default
	want  [][]string // the commands that open it
	has   []opening
}

// An opening is a rule of ours in a foreign chain.
type opening struct {
	comment string
	remove  []string
}

// openingTag starts the comment of each opening. The port follows, so that a change of port is noticed.
func (r *record) openingTag() string { return r.table() + "_" }

func (r *record) openingComment() string { return fmt.Sprint(r.openingTag(), r.Server.Port) }

// openings returns what to admit at a hook, in the words of nft and of iptables.
func (r *record) openings(hook string, ipv6 bool) (nft, iptables []string) {
	add := func(n, i string) { nft, iptables = append(nft, n), append(iptables, i) }
	from := fmt.Sprintf("iifname %q", r.Iface)
	if hook == "forward" { // our own table decides what passes
		add(from, "-i "+r.Iface)
		add(fmt.Sprintf("oifname %q ct state established,related", r.Iface), "-o "+r.Iface+" -m conntrack --ctstate RELATED,ESTABLISHED")
		return nft, iptables
	}
	add(fmt.Sprint("udp dport ", r.Server.Port), fmt.Sprint("-p udp --dport ", r.Server.Port))
	add(from+" udp dport 53", "-i "+r.Iface+" -p udp --dport 53")
	add(from+" tcp dport 53", "-i "+r.Iface+" -p tcp --dport 53")
	if !ipv6 {
		add(from+" icmp type echo-request", "-i "+r.Iface+" -p icmp --icmp-type echo-request")
	}
	return nft, iptables
}

var (
	iptablesDrops  = regexp.MustCompile(`(?m)^-P \S+ DROP$|^-A \S+ -j (DROP|REJECT)\b`)
	iptablesTagged = regexp.MustCompile(`(?m)^-A (.* --comment "?(\w+)"? .*)$`)
)

// iptablesChains uses iptables itself, which cannot read its chains any more once nft has added to them.
func (m *Machine) iptablesChains(r *record) (chains []foreignChain) {
	for _, program := range []string{"iptables", "ip6tables"} {
		for _, name := range []string{"INPUT", "FORWARD"} {
			if !m.Has(program) {
				continue
			}
			listing, _ := m.Run(program, "-w", "-S", name) // a chain that it cannot list is not its own
			chain := foreignChain{name: program + " " + name, drops: iptablesDrops.MatchString(listing)}
			_, matches := r.openings(strings.ToLower(name), program == "ip6tables")
			for _, match := range matches {
				chain.want = append(chain.want, strings.Fields(fmt.Sprintf("%s -w -I %s %s -m comment --comment %s -j ACCEPT", program, name, match, r.openingComment())))
			}
			for _, found := range iptablesTagged.FindAllStringSubmatch(listing, -1) {
				if strings.HasPrefix(found[2], r.openingTag()) {
					chain.has = append(chain.has, opening{found[2], strings.Fields(program + " -w -D " + strings.ReplaceAll(found[1], `"`, ""))})
				}
			}
			chains = append(chains, chain)
		}
	}
	return chains
}

// An nftObject is one entry of what "nft -j list" prints.
type nftObject struct {
	Chain *struct{ Family, Table, Name, Type, Hook, Policy string }
	Rule  *struct {
		Handle  int
		Comment string
		Expr    []map[string]json.RawMessage
	}
}

func (m *Machine) nftList(what ...string) ([]nftObject, error) {
	text, err := m.Run(append([]string{"nft", "-j", "list"}, what...)...)
	var listing struct{ Nftables []nftObject }
	if err == nil {
		err = json.Unmarshal([]byte(text), &listing)
	}
	if err != nil {
		return nil, fmt.Errorf("read the machine's firewall: %w", err)
	}
	return listing.Nftables, nil
}

// dropsAll reports whether a rule drops or rejects without looking at the packet.
func dropsAll(statements []map[string]json.RawMessage) bool {
	var kinds []string
	for _, statement := range statements {
		kinds = slices.AppendSeq(kinds, maps.Keys(statement))
	}
	kinds = slices.DeleteFunc(kinds, func(kind string) bool { return kind == "counter" || kind == "log" })
	return len(kinds) == 1 && (kinds[0] == "drop" || kinds[0] == "reject")
}

// nftChains leaves out the chains of iptables, and those of firewalld, which takes changes only through its own tool.
func (m *Machine) nftChains(r *record) (chains []foreignChain, err error) {
	all, err := m.nftList("chains")
	if err != nil {
		return nil, err
	}
	for _, object := range all {
		c := object.Chain
		if c == nil || c.Type != "filter" || c.Hook != "input" && c.Hook != "forward" || !slices.Contains([]string{"ip", "ip6", "inet"}, c.Family) ||
			c.Table == r.table() || c.Table == "firewalld" || c.Family != "inet" && c.Name == strings.ToUpper(c.Hook) && m.Has("iptables") {
			continue
		}
		place := []string{c.Family, c.Table, c.Name}
		contents, err := m.nftList(append([]string{"chain"}, place...)...)
		if err != nil {
			return nil, err
		}
		chain := foreignChain{name: "nftables " + strings.Join(place, " "), drops: c.Policy == "drop"}
		matches, _ := r.openings(c.Hook, c.Family == "ip6")
		for _, match := range matches {
			chain.want = append(chain.want, slices.Concat([]string{"nft", "insert", "rule"}, place, []string{fmt.Sprintf("%s accept comment %q", match, r.openingComment())}))
		}
		for _, object := range contents {
			switch rule := object.Rule; {
			case rule == nil:
			case strings.HasPrefix(rule.Comment, r.openingTag()):
				chain.has = append(chain.has, opening{rule.Comment, slices.Concat([]string{"nft", "delete", "rule"}, place, []string{"handle", strconv.Itoa(rule.Handle)})})
			case dropsAll(rule.Expr):
				chain.drops = true
			}
		}
		chains = append(chains, chain)
	}
	return chains, nil
}

// setOpenings puts the server's openings into the other firewalls, or takes them out.
// It returns the chains that it has changed.
func (c *change) setOpenings(r *record, open bool) (changed []string, err error) {
	chains, err := c.nftChains(r)
	stale := func(o opening) bool { return o.comment != r.openingComment() }
	for _, chain := range append(chains, c.iptablesChains(r)...) {
		if !open || !chain.drops {
			chain.want = nil
		}
		if len(chain.has) == len(chain.want) && !slices.ContainsFunc(chain.has, stale) {
			continue
		}
		changed = append(changed, chain.name)
		for _, o := range chain.has {
			err = errors.Join(err, c.run(o.remove...))
		}
		for _, command := range chain.want {
			err = errors.Join(err, c.run(command...))
		}
	}
	return changed, err
}

// adviseFirewalld gives the commands for the one firewall that we do not open ourselves.
func (m *Machine) adviseFirewalld(r *record) {
	if tables, _ := m.Run("nft", "list", "tables", "inet"); strings.Contains(tables, "table inet firewalld\n") {
		m.sayf("firewalld runs here, and must admit the tunnel:\n  sudo firewall-cmd --permanent --add-port=%d/udp\n"+
			"  sudo firewall-cmd --permanent --zone=trusted --add-interface=%s\n  sudo firewall-cmd --reload", r.Server.Port, r.Iface)
	}
}
