package policy

import (
	"math"
	"testing"
)

const server = "pair = true|rate = '30mbit'|max_delay = '100ms'|cover = 'as-asked'|"

func namedGateway(names ...string) Facts {
	facts := gateway(len(names))
	for i, name := range names {
		facts.Peers[i].Name = name
	}
	return facts
}

func TestAPeerIsSelectedByItsName(t *testing.T) {
	plan := mustPlan(t, server+"+a|peer = 'Zoë 日本'|+b|peer = 'bob'|+c|peer = 'nobody'|[[member]]|name = 'bob'|key = KEY2",
		namedGateway("x", "Zoë 日本", ""))
	wantText(t, "the flows", outline(plan), "a[1] b[2] peer-10.0.0.2[0]")
	wantText(t, "the warnings", plan.Warnings, "a member that it lacks", `"c"`)
	wantText(t, "the name", plan.Ends[2].Name, "bob")
}

func TestTheDataCapIsDividedByWeight(t *testing.T) {
	const members = "|[[member]]|name = 'a'|weight = 8|rate = '2mbit'|[[member]]|name = 'b'|data_cap = '1GB/day'"
	plan := mustPlan(t, server+"data_cap = '2TB/month'|billed_twice = true"+members, namedGateway("a", "b", "unlisted"))
	a, b, unlisted := plan.Terms[key(0)], plan.Terms[key(1)], plan.Terms[key(2)]
	if plan.Pairing.DataCapBytes != 1e12 || a.PartOfCap.Bytes != 800e9 || b.PartOfCap.Bytes != 100e9 || unlisted.PartOfCap != b.PartOfCap {
		t.Errorf("of %v bytes, the terms are %+v", plan.Pairing.DataCapBytes, plan.Terms)
	}
	if a.RateBPS != 2e6 || a.StandbyBPS != 128e3 || b.OwnCap.Bytes != 1e9 || b.StandbyBPS > 30e3 {
		t.Errorf("the terms are %+v and %+v", a, b)
	}
	if ratio := plan.Flows[0].P / plan.Flows[1].P; math.Abs(ratio-8) > 0.3 {
		t.Errorf("a weight of 8 gives %v times the rate", ratio)
	}
}

func TestTermsThatCannotBeKeptAreRefused(t *testing.T) {
	const two = "|[[member]]|name = 'a'|weight = 9|[[member]]|name = 'b'"
	for text, want := range map[string]string{
		"data_cap = '60GB/month'" + two:                      `member "b" would not pay for even the slowest standby; raise it to at least 70.4 GB`,
		"data_cap = '100GB/month'|billed_twice = true" + two: "at least 141 GB",
		two + "|data_cap = '5GB/month'":                      `member "b": a data cap of 5 GB a month cannot be kept`,
		two + "|rate = '1kbit'":                              "too slow",
		two + "|key = 'abc'":                                 "not a WireGuard public key",
		two + "|key = KEY0|[[member]]|name = 'c'|key = KEY0": "the same key",
	} {
		_, err := tryPlan(server+text, gateway(1))
		wantText(t, text, err, want)
	}
	mustPlan(t, server+"data_cap = '70.4GB/month'"+two, gateway(100)) // the peers that happen to be there stop no plan
}
