package doctor

import (
	"context"
	"strings"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

// reachTime is what a server gets to route a packet, and to look a name up.
const reachTime = 8 * time.Second

// checkSetUp examines a machine that 'pfshaper setup' or 'pfshaper join' has been run on. On any other it finds nothing.
func checkSetUp(ctx context.Context, o Options) []Check {
	const name = "set-up"
	r, err := record.Store{}.Find(record.Namespace())
	if err != nil {
		return []Check{passed(name, "%v", err).but(Fail, "the daemon cannot start without its record", "as it says")}
	} else if r == nil || o.Iface != "" && o.Iface != r.Iface {
		return nil
	}
	seen, err := admin.Look(r.Iface)
	switch {
	case err != nil:
		return []Check{passed(name, "%v", err).but(Skipped, "", useSudo)}
	case seen.Live != nil && seen.Network != nil && seen.Network.Fault != "":
		return []Check{passed(name, "the daemon could not %s", seen.Network.Fault).but(Fail, "the network is not as it was set up", "mend the cause; the daemon keeps trying")}
	case seen.State == status.Paused:
		return []Check{checkConnection(seen, Warn)}
	case seen.Live == nil || seen.Network == nil || r.Client != nil && !seen.Works():
		return []Check{checkConnection(seen, Fail)}
	}
	checks := []Check{passed(name, "the network is as the record of %s says", r.Iface)}
	if r.Client == nil {
		return checks
	}
	checks = append(checks, passed("connection", "%s", strings.TrimSuffix(seen.Explain(), ".")))
	o.Progress("Sending a packet and a query through the tunnel")
	result, err := reach.Try(ctx, r.Client.Gateway(), reachTime)
	if err != nil {
		return append(checks, passed("routing", "%v", err).but(Skipped, "", useSudo))
	}
	return append(checks, checkOf("routing", result.Route), checkOf("names", result.Name))
}

// checkConnection gives the sentence of status, whose last part is what helps.
func checkConnection(seen *status.Report, outcome Verdict) Check {
	verdict := seen.Verdict()
	why, remedy, _ := strings.Cut(strings.TrimSuffix(verdict.Detail, "."), "; ")
	return passed("connection", "%s", verdict.Title).but(outcome, why, remedy)
}

func checkOf(name string, f reach.Finding) Check {
	const why = "programs need that of the server"
	switch c := passed(name, "%s", f.Found); {
	case !f.Works:
		return c.but(Fail, why, f.Remedy)
	case f.Remedy != "":
		return c.but(Warn, why, f.Remedy)
	default:
		return c
	}
}
