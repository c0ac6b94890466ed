package doctor

import (
	"context"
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
	again := "run 'sudo pfshaper setup'"
	if r.Client != nil {
		again = "run 'sudo pfshaper join'"
	}
	seen, err := admin.Look(r.Iface)
	switch {
	case err != nil || seen.Live == nil || seen.Network == nil:
		return []Check{passed(name, "no daemon keeps %s", r.Iface).but(Fail, "nothing gets through the tunnel without it", again)}
	case seen.Network.Fault != "":
		return []Check{passed(name, "the daemon could not %s", seen.Network.Fault).but(Fail, "the network is not as it was set up", "mend the cause; the daemon keeps trying")}
	case seen.State == status.Paused:
		return []Check{passed(name, "the kill switch is paused").but(Warn, "new connections leave outside the tunnel", "run 'sudo pfshaper pause 0'")}
	}
	checks := []Check{passed(name, "the network is as the record of %s says", r.Iface)}
	if r.Client == nil {
		return checks
	}
	o.Progress("Sending a packet and a query through the tunnel")
	result, err := reach.Try(ctx, r.Client.Gateway(), reachTime)
	if err != nil {
		return append(checks, passed("routing", "%v", err).but(Skipped, "", useSudo))
	}
	return append(checks, checkOf("routing", result.Route), checkOf("names", result.Name))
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
