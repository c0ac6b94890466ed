package setup

// This file has a client's servers: taking up an invitation, choosing one, and saying goodbye to it.

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

const (
	// goodbyeTime is short, since the server finds out by itself in 10 s.
	goodbyeTime = 1500 * time.Millisecond
	// enrolTime allows for a lost answer, after which the daemon has to try both keys.
	enrolTime = 30 * time.Second
)

// homeFor returns the server that an invitation names, with what the machine has kept of it. Its endpoint may be unknown.
func (m *Machine) homeFor(c *record.Client, v invitation.Invitation, privateKey string) (record.Home, error) {
	var old record.Home
	for _, h := range c.Homes() {
		if h.ServerKey == v.ServerKey {
			old = h
		}
	}
	h := record.Home{Invitation: v}
	if old.Server == v.Server {
		h.Endpoint = old.Endpoint
	}
	switch {
	case old.PublicKey == v.PublicKey && old.OwnKey != "": // the same file again
		h.PrivateKey, h.OwnKey, h.Fallbacks, h.PresharedKey = old.PrivateKey, old.OwnKey, old.Fallbacks, old.PresharedKey
	case v.WorksOnce() && !m.Now().Before(v.Lapses):
		return h, cli.Usagef("this invitation lapsed on %s; 'sudo pfshaper invite NAME' on the server prints a new one", v.Lapses.Local().Format(dateAndTime))
	case v.WorksOnce():
		key, err := wgtypes.GeneratePrivateKey()
		h.OwnKey = key.String()
		return h, err
	default:
		h.PrivateKey, h.PresharedKey = cmp.Or(privateKey, v.PrivateKey, old.OwnKey, old.PrivateKey), old.PresharedKey
		if !v.Fits(h.PrivateKey) {
			return h, cli.Usagef("this invitation is for the public key %s; name the file of its private key with --private-key", v.PublicKey)
		}
	}
	return h, nil
}

// awaitOwnKey waits for the daemon to hand in the machine's own key, which it does once no command holds the lock.
func (m *Machine) awaitOwnKey(ctx context.Context, iface string) {
	_, _ = m.Ask(iface, admin.Request{Op: admin.Refresh}) // it looks every second anyway
	done := m.await(ctx, enrolTime, func() bool {
		r, err := m.records().Read(iface)
		return err == nil && r.Client != nil && !r.Client.Enrolling()
	})
	if !done {
		m.sayf("The server has not yet taken this machine's own key, and the daemon keeps trying. Until then, keep the invitation secret.")
		return
	}
	m.await(ctx, pairingTime, func() bool { return m.paired(iface) })
	m.sayf("This machine now has a key of its own, so the invitation admits nobody else.")
}

// sayGoodbye has the server stop sending at once. If it does not hear that, it finds out by itself.
func (m *Machine) sayGoodbye(ctx context.Context, r *record.Record) {
	if seen, err := m.Status(r.Iface); err == nil && seen.Connection == status.Connected && !m.DryRun {
		_, _ = m.AskDesk(ctx, r.Client.Home, desk.Request{Goodbye: true}, goodbyeTime)
	}
}

func serverName(h record.Home) string { return net.JoinHostPort(h.Server, fmt.Sprint(h.Port)) }

// findHome takes a server's name or address, with its port if two have one name.
func findHome(c *record.Client, name string) (record.Home, error) {
	var all []string
	var found []record.Home
	for _, h := range c.Homes() {
		all = append(all, serverName(h))
		if strings.EqualFold(name, h.Server) || strings.EqualFold(name, serverName(h)) {
			found = append(found, h)
		}
	}
	if len(found) != 1 {
		return record.Home{}, cli.Usagef("name one of the servers that this machine has joined: %s", list(all))
	}
	return found[0], nil
}

// withClient calls a command under the lock, with the record of the client that this machine must be.
func (m *Machine) withClient(ctx context.Context, command func(*record.Record) error) error {
	return m.withRecord(ctx, func(r *record.Record) error {
		if r == nil || r.Client == nil {
			return fmt.Errorf("this machine has joined no server; start with 'sudo pfshaper join FILE'")
		}
		return command(r)
	})
}

// Switch moves to another of the servers that the machine has joined. If that does not work, it moves back.
func (m *Machine) Switch(ctx context.Context, name string, timeout time.Duration) error {
	return m.withClient(ctx, func(last *record.Record) error {
		h, err := findHome(last.Client, name)
		if err != nil {
			return err
		}
		r := last.Clone()
		r.Client.MoveTo(h)
		r.Down = false
		proof, changed, err := m.connectTo(ctx, r, last, timeout)
		if err == nil && m.sayOutcome(changed) {
			m.sayf("This machine uses %s.\n\n%s", h.Server, proof)
		}
		return err
	})
}

// Forget removes a spare.
func (m *Machine) Forget(ctx context.Context, name string) error {
	return m.withClient(ctx, func(last *record.Record) error {
		h, err := findHome(last.Client, name)
		if err != nil {
			return err
		}
		if h.SameServer(last.Client.Home) {
			return cli.Usagef("%s is the server in use; switch to another first, or run 'sudo pfshaper leave'", h.Server)
		}
		r := last.Clone()
		r.Client.Spares = slices.DeleteFunc(r.Client.Spares, h.SameServer)
		c := &change{Machine: m}
		if err := c.saveRecord(r); err != nil || !m.sayOutcome(true) {
			return err
		}
		m.sayf("This machine has forgotten %s, and its key for it.", h.Server)
		return c.reload(r)
	})
}

// ListServers says which servers the machine has joined.
func (m *Machine) ListServers(ctx context.Context) error {
	return m.withClient(ctx, func(r *record.Record) error {
		m.sayf("%s (in use)", serverName(r.Client.Home))
		for _, h := range r.Client.Spares {
			m.sayf("%s", serverName(h))
		}
		return nil
	})
}
