package setup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// Leave undoes join or setup. A server that still has clients needs force.
//
// It goes on past a step that fails, so that the kill switch always opens. The record then stays, and it can be run again.
func (m *Machine) Leave(ctx context.Context, force bool) error {
	return m.locked(ctx, func(r *record.Record) error {
		if r == nil {
			m.sayf("Nothing is set up here.")
			return nil
		}
		if s := r.Server; s != nil && len(s.Members) > 0 && !force {
			return cli.Usagef("this machine is a server, and leaving voids its invitations (%d) for good; revoke them first, or add --force", len(s.Members))
		}
		c := &change{Machine: m}
		if r.Client != nil {
			m.sayGoodbye(ctx, r)
		}
		var err error
		if len(r.Written) > 0 {
			err = errors.Join(c.stopOldParts(r), c.clearOldFiles(r))
		}
		if err = errors.Join(err, c.dismantle(r)); err != nil {
			return fmt.Errorf("%w\nThe rest is stopped. Mend that, and run 'sudo pfshaper leave' again", err)
		}
		if err := c.removeFiles(r); err != nil || !m.sayOutcome(true) {
			return err
		}
		if r.Client != nil {
			m.sayf("This machine has left %s. The kill switch is gone, and traffic leaves as it did before, without cover.", r.Client.Server)
		} else {
			m.sayf("This machine is no longer a server.")
		}
		return nil
	})
}

// dismantle ends the daemon first, which would put everything back, and takes the gate away only when the tunnel is gone.
func (c *change) dismantle(r *record.Record) error {
	err := c.step("stop: the daemon", func() error { return c.StopDaemon(r.Iface) })
	if r.Units {
		for _, unit := range unitsOf(r) {
			c.retire(unit)
		}
	}
	restore, trouble := c.formerSettings(r)
	return errors.Join(err, trouble,
		c.step(fmt.Sprintf("remove: the device %s, its routes and the firewall's rules", r.Iface), func() error { return c.Remove(r, restore) }),
		c.step("remove: the gate", func() error { return c.Unload(r.Iface) }),
		c.releaseNetworkManager(r))
}

// retire stops a unit only once it is disabled, since the units that require it would stop with it.
// A unit that is missing or has failed gives errors, and needs nothing done.
func (c *change) retire(unit string) {
	if c.run("systemctl", "disable", unit) == nil {
		_ = c.run("systemctl", "stop", unit)
	}
	if !c.DryRun {
		_, _ = c.Run("systemctl", "reset-failed", unit)
	}
}

// formerSettings returns the kernel's settings as they were. Forwarding stays on if containers or guests may have come to need it.
func (m *Machine) formerSettings(r *record.Record) (settings []network.Setting, err error) {
	back := func(recorded []record.Sysctl) {
		for _, s := range slices.Backward(recorded) {
			if s.Was != s.Value && s.Was != "" {
				settings = append(settings, network.Setting{Name: s.Name, Value: s.Was})
			}
		}
	}
	if r.Client != nil {
		back(r.Client.Sysctls)
		return settings, nil
	}
	around, err := m.Look()
	for _, l := range around.Links {
		if !around.Forwards4 && !slices.Contains(r.Server.Routers, l.Name) {
			settings = append(settings, network.Setting{Name: network.Forwards4(l.Name), Value: "0"})
		}
	}
	newcomer := slices.IndexFunc(around.Links, func(l network.Link) bool { return l.Guests && !slices.Contains(r.Server.Bridges, l.Name) })
	if newcomer < 0 {
		back(r.Server.Sysctls)
	} else {
		m.sayf("The machine's own switches for forwarding stay as they are, since %s has come since the set-up and may need them.", units.Text(around.Links[newcomer].Name))
	}
	return settings, err
}

// removeFiles keeps the administrator's file under another name, so that no later set-up inherits it.
func (c *change) removeFiles(r *record.Record) error {
	if settings := host.ConfigPath(r.Iface); c.exists(settings) && !(c.DryRun && c.text(settings) == r.Written[settings]) {
		if err := c.keep(settings, ""); err != nil {
			return err
		}
	}
	if err := errors.Join(c.removeTraces(r), c.remove(record.SparePath(r.Iface))); err != nil {
		return err
	}
	if err := c.remove(record.Path(r.Iface)); err != nil || c.DryRun {
		return err
	}
	for _, dir := range slices.Backward(r.Dirs) {
		c.removeIfEmpty(dir)
	}
	return nil
}

// keep gives an edited file another name, and says so.
func (c *change) keep(name, note string) error {
	saved := name + ".saved"
	for n := 2; c.exists(saved); n++ {
		saved = fmt.Sprint(name, ".saved", n)
	}
	return c.step(fmt.Sprintf("rename: %s to %s", name, saved), func() error {
		c.sayf("%s was edited, and is kept as %s.%s", name, saved, note)
		return os.Rename(c.path(name), c.path(saved))
	})
}

// removeTraces removes the files that the daemon has written. What was spent under a data cap stays, since the bill does.
func (c *change) removeTraces(r *record.Record) error {
	kept := spendfile.Dir + "/" + r.Iface
	err := errors.Join(c.remove(runFile(r, "log")), c.remove(kept+memory.Suffix), c.remove(kept+spendfile.MembersSuffix))
	leases, _ := filepath.Glob(c.path(r.LeasePath(record.Part{Device: "*"}))) // the pattern is well formed
	for _, file := range leases {
		err = errors.Join(err, c.remove(strings.TrimPrefix(file, c.Root)))
	}
	if !spendfile.StillCounts(c.path(kept+spendfile.Suffix), c.Now()) {
		err = errors.Join(err, c.remove(kept+spendfile.Suffix))
	}
	return err
}
