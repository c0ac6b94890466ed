package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/report"
	"pfshaper/internal/units"
)

// startTime allows a slow machine to load the daemon's programs.
const startTime = 60 * time.Second

// A part is one of the things that run. Stopping one that is not running does no harm.
type part struct {
	file                string // the one that it reads
	running             func() bool
	start, reload, stop func() error
}

// parts are in the order of starting: the kill switch and the daemon are there before the tunnel is.
func (c *change) parts(r *record) []part {
	return []part{c.firewallPart(r), c.shaperPart(r), c.tunnelPart(r)}
}

func (c *change) firewallPart(r *record) part {
	load := func() error {
		if err := c.run("nft", "-f", r.firewallPath()); err != nil {
			return err
		}
		return c.remove(r.runFile("pause")) // the file's table has no pause
	}
	p := part{file: r.firewallPath(), running: func() bool { return c.hasTable(r) }, start: load, reload: load}
	p.stop = func() error {
		if !c.hasTable(r) {
			return nil
		}
		return c.run("nft", "delete", "table", "inet", r.table())
	}
	return c.underUnits(r, p, false, "pfshaper-firewall")
}

func (c *change) shaperPart(r *record) part {
	tool := func(command string) error { return c.run("pfshaper", command, "--iface", r.Iface) }
	p := part{file: r.shaperPath(), reload: func() error { return tool("reload") }, stop: func() error { return tool("unload") }}
	p.running = func() bool {
		status, err := c.Status(r.Iface)
		return err == nil && (status.Live != nil || status.State == report.Waiting)
	}
	p.start = func() error {
		if err := tool("lockdown"); err != nil {
			return err
		}
		return c.spawn(r.runFile("log"), "pfshaperd", "--iface", r.Iface, "--wait")
	}
	return c.underUnits(r, p, true, "pfshaper-lockdown", "pfshaperd")
}

func (c *change) tunnelPart(r *record) part {
	p := part{file: r.wireGuardPath(), running: func() bool { return c.hasDevice(r.Iface) }}
	p.start = func() error { return c.run("wg-quick", "up", r.Iface) }
	p.stop = func() error {
		if !c.hasDevice(r.Iface) || c.DryRun && r.Units {
			return nil
		}
		return c.run("wg-quick", "down", r.Iface)
	}
	p = c.underUnits(r, p, true, "wg-quick")
	p.reload = func() error { return errors.Join(p.stop(), p.start()) }
	return p
}

func (m *Machine) hasDevice(name string) bool {
	network, err := m.Network()
	return err == nil && slices.Contains(network.Devices, name)
}

// hasUnits reports whether systemd can run the parts.
func (m *Machine) hasUnits() bool {
	if !m.Systemd() {
		return false
	}
	_, err := m.Run("systemctl", "cat", "pfshaper-firewall@.service", "pfshaperd@.service", "wg-quick@.service")
	return err == nil
}

// underUnits has systemd run a part, if the record says so. With stopFirst, a copy that was started by hand
// is stopped before the unit starts, which would otherwise fail.
func (c *change) underUnits(r *record, direct part, stopFirst bool, templates ...string) part {
	if !r.Units {
		return direct
	}
	var names []string
	for _, template := range templates {
		names = append(names, template+"@"+r.Iface)
	}
	is := func(question, name string) bool {
		_, err := c.Run("systemctl", "--quiet", question, name)
		return err == nil
	}
	systemctl := func(words ...string) error { return c.run(slices.Concat([]string{"systemctl"}, words, names)...) }
	p, main := direct, names[len(names)-1]
	p.running = func() bool {
		return direct.running() && !slices.ContainsFunc(names, func(name string) bool { return !is("is-active", name) || !is("is-enabled", name) })
	}
	p.start = func() error {
		if stopFirst && !is("is-active", main) && direct.running() {
			if err := direct.stop(); err != nil {
				return err
			}
		}
		if err := systemctl("enable"); err != nil {
			return err
		}
		if err := systemctl("restart"); err != nil {
			return fmt.Errorf("%w\n%s", err, c.logTail(r, main))
		}
		return nil
	}
	p.stop = func() error {
		err := errors.Join(systemctl("disable", "--now"), direct.stop())
		if !c.DryRun {
			_, _ = c.Run(append([]string{"systemctl", "reset-failed"}, names...)...) // it fails if no unit has
		}
		return err
	}
	return p
}

// logTail returns the last words of a unit or, without systemd, of the daemon.
func (m *Machine) logTail(r *record, unit string) string {
	log := m.text(r.runFile("log"))
	if r.Units {
		log, _ = m.Run("journalctl", "--no-pager", "--output=cat", "--lines=12", "--unit="+unit) // the error stands without it
	}
	lines := strings.Split(strings.TrimSpace(log), "\n")
	lines = lines[max(0, len(lines)-12):]
	for i, line := range lines {
		lines[i] = units.Text(hideKeys(line))
	}
	return indent(strings.Join(lines, "\n"))
}

// apply writes the files, starts the parts that do not run, and has the others read what has changed.
func (c *change) apply(ctx context.Context, r *record) error {
	// Stopping a part again would uncover the traffic of a set-up that is partly in force.
	inForce := c.hasTable(r) || c.hasDevice(r.Iface)
	first := len(r.Written) == 0
	changed, err := c.writeFiles(r)
	if err != nil {
		return err
	}
	if first {
		c.undo = append(c.undo, func() error { return c.removeTraces(r) })
	}
	for _, p := range c.parts(r) {
		stale := slices.Contains(changed, p.file)
		if stale && inForce {
			c.again = append(c.again, p.reload)
		}
		switch running := p.running(); {
		case ctx.Err() != nil:
			return ctx.Err()
		case !running && inForce:
			c.leftRunning = true
			err = p.start()
		case !running:
			c.undo = append(c.undo, p.stop)
			err = p.start()
		case stale:
			err = p.reload()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// removeTraces removes the files that the parts have written, so that no later set-up inherits them.
// What was spent under a data cap stays, since the bill does.
func (c *change) removeTraces(r *record) (err error) {
	for _, kind := range []string{"log", "refresh-log", "refresh", "pause"} {
		err = errors.Join(err, c.remove(r.runFile(kind)))
	}
	kept := spendfile.Dir + "/" + r.Iface
	if !spendfile.StillCounts(c.path(kept+spendfile.Suffix), c.Now()) {
		err = errors.Join(err, c.remove(kept+spendfile.Suffix))
	}
	return errors.Join(err, c.remove(kept+memory.Suffix))
}

// checkShaping returns an error with the daemon's own warnings unless it shapes the tunnel.
func (m *Machine) checkShaping(r *record) error {
	status, err := m.Status(r.Iface)
	if err == nil && status.State != report.Shaping {
		err = fmt.Errorf("pfshaperd does not shape %s: its state is %s", r.Iface, strings.Join(append([]string{status.State}, status.Warnings...), "; "))
	}
	return err
}

// awaitShaping waits for the daemon to take up the tunnel.
func (c *change) awaitShaping(ctx context.Context, r *record) (err error) {
	if c.DryRun || c.await(ctx, startTime, func() bool { err = c.checkShaping(r); return err == nil }) {
		return nil
	}
	return fmt.Errorf("%w\n%s", err, c.logTail(r, "pfshaperd@"+r.Iface))
}

// startRefresher starts what the firewall's unit would run.
func (c *change) startRefresher(r *record) error {
	if r.Units || c.Holder(c.path(r.runFile("refresh"))) != 0 {
		return nil
	}
	c.undo = append(c.undo, func() error { return c.stopRefresher(r) })
	return c.spawn(r.runFile("refresh-log"), "pfshaper", "refresh", "--iface", r.Iface, "--watch")
}

func (c *change) stopRefresher(r *record) error {
	if pid := c.Holder(c.path(r.runFile("refresh"))); pid > 0 && !r.Units {
		return c.run("kill", strconv.Itoa(pid))
	}
	return nil
}

// sayIfFleeting tells the user what will not come back after a reboot.
func (m *Machine) sayIfFleeting(r *record, command string) {
	if r.Units {
		return
	}
	why := "systemd does not run this network"
	if m.Systemd() {
		why = "the systemd units of pfshaper or wg-quick are not installed"
	}
	m.sayf("The parts are started directly, since %s. This will not survive a reboot: run 'sudo pfshaper %s' again after one.", why, command)
}
