package record

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"pfshaper/policy"
)

func planOf(t *testing.T, r *Record, own string, peers []policy.Peer) *policy.Plan {
	t.Helper()
	config, err := policy.ParseOver(r.Settings(), "own.toml", []byte(own))
	if err != nil {
		t.Fatal(err)
	}
	plan, err := config.Plan(policy.Facts{Iface: "cover0", Link: policy.WireGuard, MTU: DefaultMTU, Peers: peers})
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func TestEveryMemberGetsItsTermsUnderAnOwnFile(t *testing.T) {
	s := &Server{RateBPS: 100e6, RateInBPS: 20e6, DataCap: "100TB/month", Subnets: []netip.Prefix{netip.MustParsePrefix("10.9.0.0/22")}}
	names := []string{"Zoë", " spaced ", `"'\`, "a\nb\x7f", "日本 🙂", "12"}
	var peers []policy.Peer
	for i := range 1021 {
		m := Member{Name: fmt.Sprint("member ", i), PublicKey: fmt.Sprint(i), Host: i + 2, Terms: Terms{RateBPS: 1e6 + float64(i)*1e3}}
		if i < len(names) {
			m.Name, m.Weight, m.DataCap = names[i], 2.5, "20GB/month"
		}
		s.Members = append(s.Members, m)
		peers = append(peers, policy.Peer{PublicKey: m.PublicKey, Name: m.Name, AllowedIPs: s.AllowedIPs(m)})
	}
	plan := planOf(t, &Record{Server: s}, "[peers]\nweight = 2\n[[flow]]\nname = 'calls'\npeer = 'Zoë'\nproto = 'udp'", peers)
	if f := plan.Flows; !plan.ShareOnline || f[0].Name != "calls" || f[0].Weight != 2.5 || f[1].Weight != 5 {
		t.Errorf("the flows begin with %+v", f[:2])
	}
	sum := 0.0
	for _, m := range s.Members {
		terms := plan.Terms[m.PublicKey]
		sum += terms.PartOfCap.Bytes
		if off := terms.RateBPS - m.RateBPS; off*off > 1 || (terms.OwnCap.Bytes == 20e9) != (m.DataCap != "") {
			t.Fatalf("%q has %+v", m.Name, terms)
		}
	}
	if sum < 49.99e12 || sum > 50.01e12 {
		t.Errorf("the parts of the cap add up to %v, want half of it", sum)
	}
}

func TestEachPartIsSelectedByItsBlock(t *testing.T) {
	c := &Client{Cover: policy.Always, UpBPS: 20e6, DownBPS: 100e6}
	c.Addresses = []netip.Prefix{netip.MustParsePrefix("10.9.0.2/22"), netip.MustParsePrefix("fd09::2/64")}
	c.Parts = []Part{{Device: "lan0"}, {Device: "guest0", Weight: 0.5}, {Apart: "192.168.1.9", MaxDelay: 25 * time.Millisecond}}
	plan := planOf(t, &Record{Client: c}, "", []policy.Peer{{PublicKey: "server", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}})
	var got string
	for _, f := range plan.Flows {
		got += fmt.Sprintln(f.Name, f.Match.Src, f.Weight, f.MaxDelay)
	}
	if want := fmt.Sprintf("guest0 %v 0.5 100ms\n192.168.1.9 %v 1 25ms\nlan0 [] 1 100ms\n", c.PartBlock(1), c.PartBlock(2)); got != want {
		t.Errorf("the flows are\n%swant\n%s", got, want)
	}
}
