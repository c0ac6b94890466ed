package setup

import (
	"net/netip"
	"runtime"

	"pfshaper/internal/cli"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

const (
	defaultUpBPS   = 3e6
	defaultDownBPS = 25e6
	// Under cover on demand every hold is paid for in full, so the rates are no higher than a page needs.
	onDemandUpBPS, onDemandDownBPS = 1e6, 13e6
	// leastRateBPS is the rate of standby. Under it, a lost "k" or "m" is likelier than a wish.
	leastRateBPS = 128e3
)

// ShaperFiles returns the daemon's settings as setup and join choose them for a client's rates, for measurements.
func ShaperFiles(upBPS, downBPS float64, cover policy.Cover) (forServer, forClient string) {
	server := record.Record{Server: &record.Server{RateBPS: downBPS, RateInBPS: upBPS}}
	client := record.Record{Client: &record.Client{UpBPS: upBPS, DownBPS: downBPS, Cover: cover}}
	return server.Settings(), client.Settings()
}

// planFor plans for a stand-in of the tunnel, which need not exist yet.
func planFor(r *record.Record, config *policy.Config) (*policy.Plan, error) {
	facts := policy.Facts{
		Iface: "the tunnel", Link: policy.WireGuard, MTU: r.TunnelMTU(), CPUs: runtime.NumCPU(), Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")},
		Peers: []policy.Peer{{PublicKey: "any", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}}},
	}
	if want := network.Want(r, network.Surroundings{IPv6: true}, network.State{}); len(want.Device.Peers) > 0 {
		facts.Addrs, facts.Peers = want.Addresses, nil
		for _, p := range want.Device.Peers {
			facts.Peers = append(facts.Peers, policy.Peer{Name: p.Name, PublicKey: p.PublicKey, AllowedIPs: p.AllowedIPs})
		}
	}
	return config.Plan(facts)
}

// A given is a flag of a command, with the keys of the daemon's file that would count over it.
type given struct {
	used bool
	flag string
	keys []string
}

// checkSettings has the planner try a record's settings, so that a rate that cannot work changes nothing.
// It refuses a flag that would have no effect.
func (m *Machine) checkSettings(r *record.Record, flags ...given) error {
	var slowest float64
	if s := r.Server; s != nil {
		slowest = min(s.RateBPS, s.RateInBPS)
	} else {
		slowest = min(r.Client.UpBPS, r.Client.DownBPS)
	}
	if slowest < leastRateBPS {
		return tooSlow(slowest)
	}
	path := host.ConfigPath(r.Iface)
	config, err := network.ConfigOf(r, m.path(path))
	// The administrator's settings may name peers and users, which only the daemon can plan for.
	if err == nil && !m.exists(path) {
		_, err = planFor(r, config)
	}
	if err != nil {
		return cli.Usagef("nothing was changed, since the daemon would refuse these settings:\n%w", err)
	}
	for _, f := range flags {
		for _, key := range f.keys {
			if f.used && config.Sets(key) {
				return cli.Usagef("nothing was changed, since %s sets %s, which counts over %s; change that line, or remove it", path, key, f.flag)
			}
		}
	}
	return nil
}

func tooSlow(bps float64) error {
	return cli.Usagef("%s is too slow to carry a machine's traffic; use at least %s each way", units.FormatRate(bps), units.FormatRate(leastRateBPS))
}

// sayOwnSettings tells where the administrator's settings go, and which of a command's they replace.
func (m *Machine) sayOwnSettings(r *record.Record) {
	path := host.ConfigPath(r.Iface)
	var replaced []string
	if config, err := network.ConfigOf(r, m.path(path)); err == nil {
		for _, key := range []string{"rate", "budget", "rate_in", "cover", "hours", "data_cap"} {
			if config.Sets(key) {
				replaced = append(replaced, key)
			}
		}
	}
	if len(replaced) > 0 {
		m.sayf("But %s sets %s, which counts instead; 'sudo pfshaper status' shows what runs.", path, list(replaced))
	} else {
		m.sayf("Further settings of your own go in %s.", path)
	}
}
