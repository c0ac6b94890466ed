package setup

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/record"
)

// Refresh takes over a set-up of version 1, and has the daemon look at the whole network now.
func (m *Machine) Refresh(ctx context.Context, iface string) error {
	return m.withRecord(ctx, func(r *record.Record) error {
		if r == nil || iface != "" && iface != r.Iface {
			return fmt.Errorf("nothing is set up here%s; start with 'pfshaper setup' or 'pfshaper join'", strings.TrimSuffix(" as "+iface, " as "))
		}
		if r.Down {
			return nil
		}
		answer, err := m.Ask(r.Iface, admin.Request{Op: admin.Refresh})
		switch {
		case err != nil:
			return fmt.Errorf("%w; 'sudo pfshaper %s' starts one", err, commandOf(r))
		case answer.Report == nil:
			return fmt.Errorf("%s; 'sudo pfshaper %s' starts it anew", answer.Error, commandOf(r))
		case answer.Report.Network.Fault != "":
			return fmt.Errorf("%w %s", errNetwork, answer.Report.Network.Fault)
		}
		return nil
	})
}

func commandOf(r *record.Record) string {
	if r.Client != nil {
		return "join"
	}
	return "setup"
}

// takeOver hands a set-up of version 1 to the daemon. The old kill switch and the old gate stay in force until the
// new ones replace them, so nothing leaves in clear. Every step can be repeated, and the record says until the last
// that there is more to do.
func (m *Machine) takeOver(ctx context.Context, r *record.Record) error {
	if r.Server != nil {
		around, err := m.Look()
		if err != nil {
			return err
		}
		r.Server.SSHPorts = m.sshPorts()
		m.chooseFallbacks(r, nil)
		if len(r.Server.Subnets) > 1 {
			m.noteForwarding6(&r.Server.Sysctls, around)
		}
	} else {
		m.noteClientSettings(r.Client)
	}
	c := &change{Machine: m}
	m.tookOver = true
	for _, step := range []func(*record.Record) error{c.saveRecord, c.stopOldParts, c.clearOldFiles, c.quietNetworkManager} {
		if err := step(r); err != nil {
			return fmt.Errorf("take over the set-up of an earlier release: %w", err)
		}
	}
	r.Written = nil
	if err := c.saveRecord(r); err != nil {
		return err
	}
	if _, err := c.startDaemon(r); err != nil || m.DryRun {
		return err
	}
	if err := c.awaitShaping(ctx, r); err != nil {
		return err
	}
	m.sayf("The daemon has taken over the network of %s from wg-quick and nft.", r.Iface)
	if r.Server != nil {
		m.sayf("Clients now reach only the public Internet, and this server's resolver and SSH. 'sudo pfshaper setup --clients-reach PREFIX' opens more.")
		m.sayFallbacks(r.Server)
	}
	return nil
}

// stopOldParts ends what ran a set-up of version 1.
func (c *change) stopOldParts(r *record.Record) error {
	if err := c.step("stop: the daemon and the refresher", func() error {
		if err := c.EndHolder(c.path(runFile(r, "refresh"))); err != nil {
			return err
		}
		return c.StopDaemon(r.Iface)
	}); err != nil {
		return err
	}
	if r.Units {
		for _, unit := range []string{firewallUnit(r), "pfshaper-lockdown@" + r.Iface, "wg-quick@" + r.Iface} {
			c.retire(unit)
		}
	}
	return c.step("remove: what wg-quick has made", func() error { return c.RemoveWgQuick(r) })
}

// clearOldFiles leaves only the administrator's own settings in the daemon's file.
func (c *change) clearOldFiles(r *record.Record) error {
	for _, name := range []string{r.WireGuardPath(), r.FirewallPath()} {
		if !c.exists(name) || c.text(name) == r.Written[name] {
			continue
		}
		why := "Its peers, keys, port and MTU are carried over; any other edit is no longer in force"
		if name == r.FirewallPath() {
			why = "The addresses that it let through the kill switch or closed to clients are carried over; any other edit is no longer in force"
		}
		if err := c.keep(name, " "+why+"."); err != nil {
			return err
		}
	}
	settings := host.ConfigPath(r.Iface)
	if text := c.text(settings); text != "" && text != r.Written[settings] {
		if own := ownLines(text, r.Written[settings]); own != text {
			c.sayf("%s now holds only your own edits, which count over the flags of 'pfshaper %s'.", settings, commandOf(r))
			if err := c.write(settings, own); err != nil {
				return err
			}
		}
	} else if err := c.remove(settings); err != nil {
		return err
	}
	for _, name := range []string{r.WireGuardPath(), r.FirewallPath(), runFile(r, "refresh"), runFile(r, "refresh-log"), runFile(r, "pause")} {
		if err := c.remove(name); err != nil {
			return err
		}
	}
	return nil
}

// ownLines removes from a file's top level the lines that were written for it.
func ownLines(text, written string) string {
	ours := strings.Split(written, "\n")
	var own strings.Builder
	topLevel := true
	for line := range strings.Lines(text) {
		bare := strings.TrimRight(line, "\r\n")
		topLevel = topLevel && !strings.HasPrefix(strings.TrimSpace(bare), "[")
		if !topLevel || bare == "" || !slices.Contains(ours, bare) {
			own.WriteString(line)
		}
	}
	return own.String()
}
