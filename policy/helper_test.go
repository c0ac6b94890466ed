package policy

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"

	"pfshaper/internal/vpn"
)

var ethernet = Facts{Iface: "eth0", Link: Ethernet, MTU: 1500}

func key(n int) string {
	sum := sha256.Sum256(fmt.Append(nil, n))
	return base64.StdEncoding.EncodeToString(sum[:])
}

func prefixes(list string) (out []netip.Prefix) {
	for s := range strings.FieldsSeq(list) {
		out = append(out, netip.MustParsePrefix(s))
	}
	return out
}

// wireguard describes a device with its own addresses and, for each peer, its allowed IPs. Peer n has key(n).
func wireguard(own string, allowed ...string) Facts {
	f := Facts{Iface: "wg0", Link: WireGuard, MTU: 1420, Addrs: prefixes(own)}
	for n, list := range allowed {
		f.Peers = append(f.Peers, Peer{PublicKey: key(n), AllowedIPs: prefixes(list)})
	}
	return f
}

// gateway has n peers with one address each, from 10.0.0.2 on.
func gateway(n int) Facts {
	var allowed []string
	for i := 2; i < n+2; i++ {
		allowed = append(allowed, fmt.Sprintf("10.0.%d.%d/32", i/256, i%256))
	}
	return wireguard("10.0.0.1/16", allowed...)
}

// expand lets a test write a file on one line: "|" breaks a line, "+NAME" starts a flow, and KEYn is a quoted key.
func expand(short string) string {
	var b strings.Builder
	for line := range strings.SplitSeq(short, "|") {
		if name, ok := strings.CutPrefix(strings.TrimSpace(line), "+"); ok {
			line = fmt.Sprintf("[[flow]]\nname = %q", name)
		}
		for n := range 10 {
			line = strings.ReplaceAll(line, fmt.Sprint("KEY", n), "'"+key(n)+"'")
		}
		b.WriteString(line + "\n")
	}
	return b.String()
}

func tryPlan(short string, facts Facts) (*Plan, error) {
	c, err := Parse("test.toml", []byte(expand(short)))
	if err != nil {
		return nil, err
	}
	return c.Plan(facts)
}

func mustPlan(t *testing.T, short string, facts Facts) *Plan {
	t.Helper()
	plan, err := tryPlan(short, facts)
	if err != nil {
		t.Fatalf("%.200s: %v", short, err)
	}
	if err := sound(plan); err != nil {
		t.Fatalf("%.200s: %v", short, err)
	}
	return plan
}

// sound checks what the daemon relies on in every plan.
func sound(plan *Plan) error {
	names, keys, airtime := map[string]bool{}, map[string]bool{}, 0.0
	for _, f := range plan.Flows {
		sharing, here := f.Mode == Private || f.Mode == Open, f.Mode == Private && !f.Elsewhere
		runs := float64(f.G) / float64(f.Tau)
		switch {
		case names[f.Name] || keys[f.Key]:
			return fmt.Errorf("flow %q repeats a name or a key", f.Name)
		case sharing != (f.G > 0) || !(math.Abs(runs-f.Share) <= 0.005*f.Share):
			return fmt.Errorf("flow %q runs %d/%d for a share of %v", f.Name, f.G, f.Tau, f.Share)
		case here && plan.Link == WireGuard && (len(f.Match.Peers) != 1 || longestMatch(plan.Peers, f.DummyDst) != f.Match.Peers[0]):
			return fmt.Errorf("flow %q has the peers %v and dummies to %v", f.Name, f.Match.Peers, f.DummyDst)
		case here && plan.Link.Layer3() && (!vpn.Unicast(f.DummyDst) || f.DummySrc.BitLen() != f.DummyDst.BitLen()):
			return fmt.Errorf("flow %q has dummies from %v to %v", f.Name, f.DummySrc, f.DummyDst)
		}
		names[f.Name], keys[f.Key], airtime = true, true, airtime+runs/f.Psi
	}
	if airtime > 1+1e-9 || len(plan.Flows) > MaxFlows {
		return fmt.Errorf("%d flows take %v of the airtime", len(plan.Flows), airtime)
	}
	return nil
}

// longestMatch is the slow twin of vpn.Table.
func longestMatch(peers []Peer, a netip.Addr) int {
	best, bits := -1, -1
	for i := range peers {
		for _, p := range peers[i].AllowedIPs {
			if p.Bits() >= bits && p.Contains(a) {
				best, bits = i, p.Bits()
			}
		}
	}
	return best
}

// outline gives each flow's name, its mode unless private, and its peers.
func outline(plan *Plan) string {
	var flows []string
	for _, f := range plan.Flows {
		s := f.Name
		if f.Mode != Private {
			s += ":" + string(f.Mode)
		}
		if len(f.Match.Peers) > 0 {
			s += fmt.Sprint(f.Match.Peers)
		}
		flows = append(flows, s)
	}
	return strings.Join(flows, " ")
}

func wantText(t *testing.T, what string, got any, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(fmt.Sprint(got), part) {
			t.Errorf("%s: got %v, want %q in it", what, got, part)
		}
	}
}
