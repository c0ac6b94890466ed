package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup/invitation"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// NoDataCap is the value of JoinOptions.DataCap that removes a cap.
const NoDataCap = "none"

// JoinOptions are the flags of join. A zero value keeps the present setting, or else takes the default.
type JoinOptions struct {
	PrivateKey     string // for an invitation that has none
	Cover          policy.Cover
	UpBPS, DownBPS float64
	DataCap        string
	// Timeout is how long the server may take to answer, and then how long to show its cover.
	Timeout time.Duration
	// Ask, if set, lets the user choose the cover when nothing else says it.
	Ask func(always, onDemand Offer) (policy.Cover, error)
}

// Join sends all of this machine's traffic through an invitation's server, or changes the settings with which it does.
func (m *Machine) Join(ctx context.Context, v invitation.Invitation, o JoinOptions) error {
	if err := m.needPrograms(); err != nil {
		return err
	}
	return m.withRecord(ctx, func(last *record) error {
		network, err := m.Network()
		if err != nil {
			return err
		}
		r, err := m.clientRecord(last, network, v, o)
		if err != nil {
			return err
		}
		others, err := m.placeServer(ctx, r, last)
		if err != nil {
			return err
		}
		if err := r.Client.chooseCover(o); err != nil {
			return err
		}
		var proof string
		changed, err := m.attempt(ctx, func(c *change) (err error) {
			if last == nil {
				c.undo = append(c.undo, func() error { return c.restoreSysctls(r) })
			}
			if err := c.apply(ctx, r); err != nil {
				return err
			}
			if !m.DryRun {
				if proof, err = c.connect(ctx, r, others, o.Timeout); err != nil {
					return err
				}
			}
			return c.startRefresher(r)
		})
		if err == nil && m.sayOutcome(changed) {
			m.describeClient(r, last == nil && o.PrivateKey == "", proof)
		}
		return err
	})
}

// clientRecord returns the record that the invitation and the options call for, but for the endpoint and the cover.
func (m *Machine) clientRecord(last *record, network Network, v invitation.Invitation, o JoinOptions) (r *record, err error) {
	switch {
	case last == nil:
		// Each tunnel would route the other's encrypted packets into itself, and wg-quick would take both tunnels' rules away at once.
		if rules, _ := m.Run("ip", "rule"); strings.Contains(rules, "suppress_prefixlength 0") {
			return nil, errors.New("another VPN takes all of this machine's traffic, as 'ip rule' shows; stop it first")
		}
		const markedSources = "net/ipv4/conf/all/src_valid_mark"
		r = m.newRecord(network)
		r.Client = &client{IPv6: m.hasIPv6(), Bridges: slices.Clone(bridges), Sysctls: []sysctl{{markedSources, "1", m.sysctl(markedSources)}}}
	case last.Client == nil:
		return nil, errors.New("this machine is a server; run join on the machine that you invited")
	case last.Client.ServerKey != v.ServerKey:
		return nil, fmt.Errorf("this machine has joined another server, %s; run 'sudo pfshaper leave' first", last.Client.Server)
	default:
		r = last.clone()
	}
	c := r.Client
	if v.PrivateKey = cmp.Or(o.PrivateKey, v.PrivateKey, c.PrivateKey); !v.Fits(v.PrivateKey) {
		return nil, cli.Usagef("this invitation is for the public key %s; name the file of its private key with --private-key", v.PublicKey)
	}
	c.Invitation = v
	for _, route := range network.Routes {
		for _, a := range c.addresses() {
			// A wider route only loses a corner to the tunnel, unless this machine is in that corner.
			clash := route.To.Overlaps(a) && (route.To.Bits() >= a.Bits() || last == nil && slices.ContainsFunc(network.Addrs, a.Contains))
			if clash && route.Device != r.Iface && route.To.Bits() > 1 {
				return nil, fmt.Errorf("the tunnel's subnet %s is in use here, on %s; set the server up with another --subnet", a.Masked(), units.Text(route.Device))
			}
		}
	}
	// The defaults yield to a slower server. A rate that was asked for stays, since the server may get faster.
	c.UpBPS = cmp.Or(o.UpBPS, c.UpBPS, min(defaultUpBPS, float64(v.MaxUpBPS)))
	c.DownBPS = cmp.Or(o.DownBPS, c.DownBPS, min(defaultDownBPS, float64(v.MaxDownBPS)))
	c.OwnSSHPorts = append(c.OwnSSHPorts, m.sshSessions()...)
	slices.Sort(c.OwnSSHPorts)
	c.OwnSSHPorts = slices.Compact(c.OwnSSHPorts)
	return r, nil
}

// chooseCover asks only when the flags and the present settings leave it open. Unasked, it takes the safer kind.
func (c *client) chooseCover(o JoinOptions) (err error) {
	if c.DataCap = cmp.Or(strings.Join(strings.Fields(o.DataCap), " "), c.DataCap); c.DataCap == NoDataCap {
		c.DataCap = ""
	}
	switch c.Cover = cmp.Or(o.Cover, c.Cover); {
	case c.Cover == policy.Always && c.DataCap != "":
		return cli.Usagef("a data cap is kept by falling back to standby, so it needs --cover on-demand. For cover that is always on, "+
			"use --data-cap %s and choose --up and --down to fit: these rates cost %s", NoDataCap, c.offer(policy.Always).Cost)
	case c.Cover != "":
	case c.DataCap != "":
		c.Cover = policy.OnDemand
	case o.Ask != nil:
		c.Cover, err = o.Ask(c.offer(policy.Always), c.offer(policy.OnDemand))
	default:
		c.Cover = policy.Always
	}
	return err
}

// placeServer enters the server's address in the record, and returns the other addresses that it may have.
func (m *Machine) placeServer(ctx context.Context, r, last *record) (others []netip.Addr, err error) {
	c := r.Client
	if last != nil && last.Client.Server == c.Server {
		return nil, nil // connect looks the name up if the server is no longer where it was
	}
	found, err := m.locate(ctx, c.Server, last != nil)
	if err != nil {
		return nil, err
	}
	c.Endpoint = found[0]
	uplink, err := m.Uplink(c.Endpoint)
	c.Bridges = slices.DeleteFunc(c.Bridges, func(pattern string) bool { return matches(pattern, uplink) })
	return found[1:], err
}

// connect waits for the server, and returns the proof that both directions are covered.
func (c *change) connect(ctx context.Context, r *record, others []netip.Addr, timeout time.Duration) (proof string, err error) {
	if err := c.awaitShaping(ctx, r); err != nil {
		return "", err
	}
	if !c.awaitHandshake(ctx, r, timeout) {
		if others == nil {
			others, _ = c.locate(ctx, r.Client.Server, true) // the error below says enough
		}
		if moved, err := c.tryEndpoints(ctx, r, others); err != nil {
			return "", err
		} else if !moved {
			return "", fmt.Errorf("the server does not answer at %s within %s. Check that it is running, that UDP port %d reaches it "+
				"through every firewall and router, and that %s has not been revoked", r.Client.endpoint(), units.FormatTime(timeout), r.Client.Port, units.Quote(r.Client.Name))
		}
	}
	return c.verify(ctx, r, timeout)
}

func (m *Machine) describeClient(r *record, keyInFile bool, proof string) {
	c := r.Client
	offer := c.offer(c.Cover)
	m.sayf("This machine has joined %s as %s. Its traffic and DNS go through %s, and the kill switch blocks the rest.", c.Server, units.Quote(c.Name), r.Iface)
	m.sayf("Cover is %s, at %s up and %s down. It costs %s.", map[policy.Cover]string{policy.Always: "always on", policy.OnDemand: "on demand"}[c.Cover],
		units.FormatRate(c.UpBPS), units.FormatRate(c.DownBPS), offer.Cost)
	if c.UpBPS > float64(c.MaxUpBPS) || c.DownBPS > float64(c.MaxDownBPS) {
		m.sayf("The server allows at most %s up and %s down.", units.FormatRate(float64(c.MaxUpBPS)), units.FormatRate(float64(c.MaxDownBPS)))
	}
	if c.DataCap != "" {
		m.sayf("To keep within %s, it slows to standby when the rest is spent.", c.DataCap)
	}
	m.sayf("An observer sees %s.", offer.Shows)
	if len(c.SSHPorts) > 0 {
		m.sayf("SSH to %s stays outside the tunnel, so that you can always mend the server; SSH to %s is covered.", c.Endpoint, c.gateway())
	}
	if len(c.OwnSSHPorts) > 0 {
		m.sayf("Someone is logged in here by SSH, so SSH to this machine (port %s) stays outside the tunnel too.", list(c.OwnSSHPorts))
	}
	m.sayf("The settings are in %s.", list(r.paths()))
	if keyInFile {
		m.sayf("Keep the invitation as secret as a password, or delete it.")
	}
	m.sayf("For a hotel's login page, run 'sudo pfshaper pause 5m'. To undo all this, run 'sudo pfshaper leave'.")
	m.sayIfFleeting(r, "join")
	m.sayf("\n%s", proof)
}

func (c *client) gateway() netip.Addr { return invitation.Gateway(c.Addresses[0]) }

// Joined returns the invitation with which this machine has joined, so that its settings can be changed without the file.
func (m *Machine) Joined() (invitation.Invitation, error) {
	r, err := m.find()
	if err != nil {
		return invitation.Invitation{}, err
	} else if r == nil || r.Client == nil {
		return invitation.Invitation{}, cli.Usagef("name the invitation's file, as in 'pfshaper join laptop.invite'; 'pfshaper invite' on the server makes one")
	}
	return r.Client.Invitation, nil
}
