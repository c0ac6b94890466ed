package setup

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
	"pfshaper/policy"
)

// newRouterFake has a network in use, an interface with no address, and containers.
func newRouterFake(t *testing.T) (*fake, invitation.Invitation) {
	f := newFake(t, false)
	f.put("/proc/sys/"+network.Forwards4("lan0"), "1")
	f.put("/proc/sys/"+network.Forwards4("guest0"), "0")
	f.links = append(f.links,
		network.Link{Name: "lan0", Addrs: prefixes("192.168.77.1/24"), Routes: prefixes("192.168.77.0/24")}, network.Link{Name: "guest0"},
		network.Link{Name: "pods", Guests: true, Routes: prefixes("172.17.0.0/16")})
	return f, newServerFake(t, false).invite("box")
}

func networks(names ...string) (parts []record.Part) {
	for _, name := range names {
		parts = append(parts, record.Part{Device: name})
	}
	return parts
}

func TestAPlainJoinOnARouterChangesNothing(t *testing.T) {
	f, v := newRouterFake(t)
	bare := f.state()
	f.wantError(f.join(v, JoinOptions{}), "add --lan lan0;", "--lan none")
	f.wantState("after the refusal", bare)
	f.check(f.join(v, JoinOptions{Networks: []record.Part{}}))
	f.wantIn("the message", f.out.String(), "does not forward for lan0")
}

func TestABoxKeepsItsPartsUntilTheyAreReplaced(t *testing.T) {
	f, v := newRouterFake(t)
	bare := f.state()
	f.check(f.join(v, JoinOptions{Networks: networks("lan0", "guest0"), Apart: []record.Part{{Apart: "192.168.77.20"}}}))
	f.wantIn("the host", f.kernel["tunnel cover0"], "address 192.168.78.1/24 dev guest0", "--interface=lan0", "ip saddr 192.168.77.20 ct mark set 0x1f000201", "ct mark 0x1f000201 snat ip to 240.0.34.1")
	f.wantIn("the message", f.out.String(), "can sense each other", "always on")
	whole := f.state()
	f.taken = record.Services{DHCP: true, DNS: true} // by our own dnsmasq
	f.check(f.join(v, JoinOptions{}))
	f.wantState("after a second run", whole)
	if !slices.Contains(f.told, desk.Request{Box: true}) || len(f.plan().Flows) != 3 {
		t.Errorf("the server was told %v, and the flows are %v", f.told, f.plan().Flows)
	}
	f.check(f.join(v, JoinOptions{Networks: []record.Part{}}))
	if parts := f.record("cover0").Client.Parts; len(parts) > 0 {
		t.Errorf("--lan none left %v", parts)
	}
	f.check(f.Leave(t.Context(), false))
	f.wantState("after leave", bare)
}

func TestABadHouseholdChangesNothing(t *testing.T) {
	f, v := newRouterFake(t)
	bare := f.state()
	for complaint, o := range map[string]JoinOptions{
		"it has eth0, lan0":   {Networks: networks("lan9")},
		"twice":               {Networks: networks("lan0", "lan0")},
		"name its network":    {Apart: []record.Part{{Apart: "192.168.77.20"}}},
		"no device's address": {Networks: networks("lan0"), Apart: []record.Part{{Apart: "192.168.1.20"}}},
		"at most 16":          {Networks: networks("lan0"), Apart: make([]record.Part, 16)},
		"voice command":       {Networks: networks("lan0"), DataCap: "300GB/month"},
	} {
		f.wantError(f.join(v, o), complaint)
	}
	f.noDesk = true
	f.wantError(f.join(v, JoinOptions{Networks: networks("lan0"), Cover: policy.OnDemand}), "upgrade pfshaper there")
	f.wantState("after refusals", bare)
}

func TestABoxServesOnlyWhatNothingElseDoes(t *testing.T) {
	f, v := newRouterFake(t)
	f.offers = map[string][]lan.Offer{"lan0": {{From: netip.MustParseAddr("192.168.77.2"), Router: netip.MustParseAddr("192.168.77.1")}}}
	f.taken.DNS = true
	f.check(f.join(v, JoinOptions{Networks: networks("lan0")}))
	if got := f.record("cover0").Client.Parts[0].Serves; got != (record.Services{Adverts: true}) {
		t.Errorf("the box serves %+v", got)
	}
}

func TestABoxWithAWayRoundItDoesNotSayCovered(t *testing.T) {
	for _, router := range []string{"fe80::1", "192.168.77.254"} {
		f, v := newRouterFake(t)
		other := netip.MustParseAddr(router)
		f.offers = map[string][]lan.Offer{"lan0": {{From: other, Router: other}}}
		err := f.join(v, JoinOptions{Networks: networks("lan0")})
		if said := f.out.String(); cli.Code(err) != cli.ExitNotShaping || strings.Contains(said, "covered") || !strings.Contains(said, router) {
			t.Errorf("join gave %v, and said:\n%s", err, said)
		}
	}
}
