package doctor

import (
	"pfshaper/internal/network"
	"pfshaper/internal/status"
)

// advise fits the words of the checks to a machine that has been set up or has joined, and gives the commands their sudo.
func (d *Diagnosis) advise(iface string) {
	role := network.RoleAt(iface)
	for i := range d.Checks {
		c := &d.Checks[i]
		w := status.Warning{Problem: c.Found, Remedy: c.Fix}.For(role)
		c.Found, c.Why, c.Fix = w.Problem, status.Reword(role, c.Why), w.Remedy
	}
}
