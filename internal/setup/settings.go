package setup

import (
	"fmt"
	"net/netip"
	"runtime"
	"strconv"

	"pfshaper/internal/cli"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// The settings that setup and join choose. The two functions below write them into the daemon's file.
const (
	// maxDelay leaves a download room to fill the rate on a long path. A call beside it does not wait: sparse connections go first.
	maxDelay = "100ms"

	defaultUpBPS   = 3e6
	defaultDownBPS = 25e6
	// leastRateBPS is twice the rate of standby. Under it, a lost "k" or "m" is likelier than a wish.
	leastRateBPS = 128e3

	// tunnelMTU leaves room for WireGuard over IPv6 on a path of 1500 bytes.
	tunnelMTU = 1420
)

// An optional setting is written as a comment when it is off, so that a file always has the same lines. See merge.

func (s *server) shaperFile() string {
	return fmt.Sprintf(`# Written by 'pfshaper setup'. After an edit, run: sudo pfshaper reload
pair = "expected"
rate = %q      # the most that this server sends, to all clients together
rate_in = %q   # and the most that it asks them to send
cover = "as-asked"
max_delay = %q
lockdown = true

[peers]
share = "online"
`, rateText(s.RateBPS), rateText(s.RateInBPS), maxDelay)
}

func (c *client) shaperFile() string {
	dataCap := `# data_cap = "300GB/month"`
	if c.DataCap != "" {
		dataCap = fmt.Sprintf("data_cap = %q", c.DataCap)
	}
	return fmt.Sprintf(`# Written by 'pfshaper join'. After an edit, run: sudo pfshaper reload
pair = "expected"
rate = %q      # upload
rate_in = %q   # download
cover = %q
%s
max_delay = %q
lockdown = true
`, rateText(c.UpBPS), rateText(c.DownBPS), c.Cover, dataCap, maxDelay)
}

// ShaperFiles returns the daemon's files as setup and join write them for a client's rates, for measurements.
func ShaperFiles(upBPS, downBPS float64, cover policy.Cover) (forServer, forClient string) {
	return (&server{RateBPS: downBPS, RateInBPS: upBPS}).shaperFile(), (&client{UpBPS: upBPS, DownBPS: downBPS, Cover: cover}).shaperFile()
}

func rateText(bps float64) string {
	if bps >= 1e6 {
		return strconv.FormatFloat(bps/1e6, 'f', -1, 64) + "mbit"
	}
	return strconv.FormatFloat(bps/1e3, 'f', -1, 64) + "kbit"
}

// onePeer stands in for the tunnel, which need not exist yet.
var onePeer = policy.Facts{
	Iface: "the tunnel", Link: policy.WireGuard, MTU: tunnelMTU, Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")},
	Peers: []policy.Peer{{PublicKey: "any", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}}},
}

// checkPlan has the planner try the daemon's file, so that a rate that cannot work changes nothing.
func checkPlan(r *record, text string) error {
	var slowest float64
	if s := r.Server; s != nil {
		slowest = min(s.RateBPS, s.RateInBPS)
	} else {
		slowest = min(r.Client.UpBPS, r.Client.DownBPS)
	}
	if slowest < leastRateBPS {
		return cli.Usagef("%s is too slow to carry a machine's traffic; use at least %s each way", units.FormatRate(slowest), units.FormatRate(leastRateBPS))
	}
	config, err := policy.Parse(r.shaperPath(), []byte(text))
	if err == nil {
		facts := onePeer
		facts.CPUs = runtime.NumCPU()
		_, err = config.Plan(facts)
	}
	if err != nil {
		return cli.Usagef("nothing was changed, since the daemon would refuse these settings:\n%w", err)
	}
	return nil
}
