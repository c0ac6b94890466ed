package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// refreshPeriod is the longest that a flushed table or a newly closed firewall goes unnoticed.
const refreshPeriod = 15 * time.Second

// Refresh mends what the world undoes: it loads our table if another program has flushed it, opens a server's
// other firewalls again, and follows a server whose name has a new address. With no interface named, it
// takes this network namespace's.
func (m *Machine) Refresh(ctx context.Context, iface string) error {
	iface, err := m.ifaceOr(iface)
	if err != nil {
		return err
	}
	var r *record
	mend := func(steps func(*change) error) error {
		unlock, err := m.lock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		if r, err = m.readRecord(iface); err != nil {
			return err
		}
		_, err = m.attempt(ctx, steps)
		return err
	}
	if err := mend(func(c *change) error { return c.mendFirewalls(r) }); err != nil || r.Client == nil {
		return err
	}

	// Waiting and looking up take long on a dead network, so they do not hold the lock.
	name := r.Client.Server
	if _, err := netip.ParseAddr(name); err == nil || !m.hasDevice(iface) || m.awaitHandshake(ctx, r, handshakeTime) {
		return nil
	}
	addresses, err := m.locate(ctx, name, true)
	if err != nil {
		return err
	}
	return mend(func(c *change) error {
		if r.Client == nil || r.Client.Server != name || m.awaitHandshake(ctx, r, 0) {
			return nil
		}
		moved, err := c.tryEndpoints(ctx, r, addresses)
		if moved {
			m.sayf("%s has moved to %s.", name, r.Client.Endpoint)
		}
		return err
	})
}

func (m *Machine) ifaceOr(iface string) (string, error) {
	if iface != "" {
		return iface, nil
	}
	r, err := m.find()
	if err != nil {
		return "", err
	} else if r == nil {
		return "", errors.New("nothing is set up here; start with 'pfshaper setup' or 'pfshaper join'")
	}
	return r.Iface, nil
}

func (c *change) mendFirewalls(r *record) error {
	if !c.hasTable(r) {
		if err := c.firewallPart(r).reload(); err != nil {
			return err
		}
		c.sayf("The table %s was gone, and is loaded again.", r.table())
	}
	if r.Server == nil {
		return nil
	}
	changed, err := c.setOpenings(r, true)
	if len(changed) > 0 && err == nil {
		c.sayf("The tunnel's rules were brought up to date in: %s.", list(changed))
	}
	return err
}

// Watch refreshes until the context ends or the set-up is removed. It reports the first failure of a series.
func (m *Machine) Watch(ctx context.Context, iface string) error {
	iface, err := m.ifaceOr(iface)
	if err != nil {
		return err
	}
	r, err := m.readRecord(iface)
	if err != nil {
		return err
	}
	// By this lock, 'pfshaper leave' finds the process.
	file, err := m.openLock(r.runFile("refresh"))
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		return fmt.Errorf("another process is refreshing %s already", iface)
	}
	for failing := false; ; {
		err := m.Refresh(ctx, iface)
		if errors.Is(err, fs.ErrNotExist) && !m.exists(r.path()) || ctx.Err() != nil {
			return nil
		}
		if err != nil && !failing {
			m.sayf("%v", err)
		}
		if failing = err != nil; m.Sleep(ctx, refreshPeriod) != nil {
			return nil
		}
	}
}
