package policy

import (
	"cmp"
	"slices"

	"pfshaper/internal/wire"
	"pfshaper/policy/internal/config"
)

// A DataCap limits what both directions carry in a period, with their overhead. The zero value is none.
type DataCap = config.DataCap

// Terms are what one peer of a gateway is granted. A zero value sets no limit.
type Terms struct {
	RateBPS    float64 // in each direction
	OwnCap     DataCap
	PartOfCap  DataCap // its part of the gateway's data_cap
	StandbyBPS float64 // the most, in each direction, that leaves both caps room for the full rate
}

// Capped reports whether the peer has a data cap of either kind.
func (t Terms) Capped() bool { return t.StandbyBPS > 0 }

// findMembers gives the peers the names that the file has for them, and turns the names in peer selectors into keys.
func (p *planner) findMembers() error {
	if len(p.Members) > 0 && !p.facts.Link.showsPeers() {
		return p.At("member").Errorf("a member is a WireGuard peer, and %s is not a WireGuard device; give it a [[flow]] with dst instead", p.facts.Iface)
	}
	nameOf, keyOf, byName := map[string]string{}, map[string]string{}, map[string]*config.Member{}
	for i, m := range p.Members {
		byName[m.Name] = &p.Members[i]
		if m.Key != "" {
			nameOf[m.Key], keyOf[m.Name] = m.Name, m.Key
		}
	}
	p.members = map[string]*config.Member{}
	for i := range p.plan.Peers {
		peer := &p.plan.Peers[i]
		peer.Name = cmp.Or(nameOf[peer.PublicKey], peer.Name)
		keyOf[peer.Name] = cmp.Or(keyOf[peer.Name], peer.PublicKey)
		p.members[peer.PublicKey] = byName[peer.Name]
	}

	file := *p.File
	file.Rules = slices.Clone(file.Rules)
	for i, r := range file.Rules {
		file.Rules[i] = r.WithKeys(keyOf)
	}
	p.File = &file
	return nil
}

// memberWeight returns what the weights of a far end's flows are multiplied by.
func (p *planner) memberWeight(key string) float64 {
	if m := p.members[key]; m != nil {
		return m.Weight
	}
	return 1
}

// halveCap keeps half of the data cap for the way on, where that is billed too. Counting what really goes on would let
// private traffic decide when the rate falls, so every frame is taken to be full.
func (p *planner) halveCap() error {
	if p.BilledTwice {
		file := *p.File
		file.DataCap.Bytes /= 2
		p.File = &file
	}
	return nil
}

// setTerms works out each peer's terms. One that the file does not list has a weight of 1.
func (p *planner) setTerms() error {
	if len(p.Members) == 0 {
		return nil
	}
	weights := p.MembersWeight()
	for _, peer := range p.facts.Peers {
		if p.members[peer.PublicKey] == nil {
			weights++
		}
	}
	p.plan.Terms = make(map[string]Terms, len(p.facts.Peers))
	for _, peer := range p.facts.Peers {
		p.plan.Terms[peer.PublicKey] = p.termsOf(cmp.Or(p.members[peer.PublicKey], &config.Member{Weight: 1}), weights)
	}
	return nil
}

func (p *planner) termsOf(m *config.Member, weights float64) Terms {
	t := Terms{RateBPS: m.RateBPS, OwnCap: m.DataCap, PartOfCap: p.DataCap}
	t.PartOfCap.Bytes *= m.Weight / weights
	for _, c := range []DataCap{t.OwnCap, t.PartOfCap} {
		if c.Bytes > 0 {
			fitting := max(wire.StandbyWithin(standbyPart*c.Bytes/c.Period.Days(), wire.WireGuardOverIPv6), wire.MinStandbyBPS)
			t.StandbyBPS = min(cmp.Or(t.StandbyBPS, fitting), fitting)
		}
	}
	return t
}
