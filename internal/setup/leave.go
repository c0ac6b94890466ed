package setup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"pfshaper/internal/cli"
)

// Leave undoes join or setup. A server that still has clients needs force.
//
// It goes on past a part that will not stop, so that the kill switch always opens. The files then stay,
// and it can be run again.
func (m *Machine) Leave(ctx context.Context, force bool) error {
	return m.withRecord(ctx, func(r *record) error {
		if r == nil {
			m.sayf("Nothing is set up here.")
			return nil
		}
		if s := r.Server; s != nil && len(s.Members) > 0 && !force {
			return cli.Usagef("this machine is a server, and leaving voids its invitations (%d) for good; revoke them first, or add --force", len(s.Members))
		}
		c := &change{Machine: m}
		if err := c.stopAll(r); err != nil {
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

func (c *change) stopAll(r *record) error {
	err := c.stopRefresher(r)
	if name := r.wireGuardPath(); !c.exists(name) && c.hasDevice(r.Iface) {
		// Without its file, wg-quick would not take the tunnel's routing rules away.
		_, trouble := c.write(name, r.Written[name])
		err = errors.Join(err, trouble)
	}
	for _, p := range slices.Backward(c.parts(r)) {
		err = errors.Join(err, p.stop())
	}
	if r.Server != nil {
		_, trouble := c.setOpenings(r, false)
		err = errors.Join(err, trouble)
	}
	return errors.Join(err, c.restoreSysctls(r))
}

// removeFiles keeps a file that the administrator has edited, under another name.
func (c *change) removeFiles(r *record) error {
	for _, name := range r.paths() {
		if !c.exists(name) || c.text(name) == r.Written[name] {
			continue
		}
		saved := name + ".saved"
		for n := 2; c.exists(saved); n++ {
			saved = fmt.Sprint(name, ".saved", n)
		}
		if err := c.step(fmt.Sprintf("rename: %s to %s", name, saved), func() error {
			c.sayf("%s was edited, and is kept as %s.", name, saved)
			return os.Rename(c.path(name), c.path(saved))
		}); err != nil {
			return err
		}
	}
	if err := c.removeTraces(r); err != nil {
		return err
	}
	for _, name := range append(r.paths(), r.path()) {
		if err := c.remove(name); err != nil {
			return err
		}
	}
	if !c.DryRun {
		for _, dir := range slices.Backward(r.Dirs) {
			c.removeIfEmpty(dir)
		}
	}
	return nil
}
