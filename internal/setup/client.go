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
	"pfshaper/internal/network"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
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
	Batched        *bool
	AllowLAN       *bool
	// Timeout is how long the server may take to answer, and then how long to show its cover.
	Timeout time.Duration
	// Ask, if set, lets the user choose the cover when nothing else says it.
	Ask func(always, onDemand Offer) (policy.Cover, error)
}

// Join sends all of this machine's traffic through an invitation's server, or changes the settings with which it does.
func (m *Machine) Join(ctx context.Context, v invitation.Invitation, o JoinOptions) error {
	return m.withRecord(ctx, func(last *record.Record) error {
		around, err := m.Look()
		if err != nil {
			return err
		}
		r, err := m.clientRecord(last, around, v, o)
		if err != nil {
			return err
		}
		if last == nil || last.Client.Server != r.Client.Server {
			found, err := m.Locate(ctx, r.Client.Server, last != nil)
			if err != nil {
				return err
			}
			r.Client.Endpoint = found[0] // the daemon tries the others
		}
		if err := chooseCover(r, o); err != nil {
			return err
		}
		if err := m.checkSettings(r, given{o.Cover != "", "--cover", []string{"cover"}}, given{o.DataCap != "", "--data-cap", []string{"data_cap"}},
			given{o.UpBPS != 0, "--up", []string{"rate", "budget"}}, given{o.DownBPS != 0, "--down", []string{"rate_in"}}); err != nil {
			return err
		}
		var proof string
		changed, err := m.attempt(ctx, func(c *change) (err error) {
			if err = c.apply(ctx, r, last); err == nil && !m.DryRun {
				proof, err = m.connect(ctx, r, o.Timeout)
			}
			return err
		})
		if err == nil && m.sayOutcome(changed) {
			m.describeClient(r, last == nil && o.PrivateKey == "", proof)
			if devices := cutOff(around.Without(r.Iface)); len(devices) > 0 {
				m.sayf("\nThis machine no longer forwards for %s: any machine that used it as its router is now offline.", list(devices))
			}
		}
		return err
	})
}

// clientRecord returns the record that the invitation and the options call for, but for the endpoint and the cover.
func (m *Machine) clientRecord(last *record.Record, around network.Surroundings, v invitation.Invitation, o JoinOptions) (r *record.Record, err error) {
	switch {
	case last == nil && m.OtherVPN(): // each tunnel would route the other's encrypted packets into itself
		return nil, errors.New("another VPN takes all of this machine's traffic, as 'ip rule' shows; stop it first")
	case last == nil:
		if r, err = m.newRecord(around); err != nil {
			return nil, err
		}
		r.Client = &record.Client{}
	case last.Client == nil:
		return nil, errors.New("this machine is a server; run join on the machine that you invited")
	case last.Client.ServerKey != v.ServerKey:
		return nil, fmt.Errorf("this machine has joined another server, %s; run 'sudo pfshaper leave' first", last.Client.Server)
	default:
		r = last.Clone()
	}
	c := r.Client
	v.PrivateKey = cmp.Or(o.PrivateKey, v.PrivateKey, c.PrivateKey)
	if !v.Fits(v.PrivateKey) {
		return nil, cli.Usagef("this invitation is for the public key %s; name the file of its private key with --private-key", v.PublicKey)
	}
	c.Invitation = v
	around = around.Without(r.Iface)
	for _, a := range c.Addresses {
		if around.Owns(a.Addr()) || around.Owns(invitation.Gateway(a)) {
			return nil, fmt.Errorf("this machine already has an address that the tunnel needs, in %s; set the server up with another --subnet", a.Masked())
		}
	}
	m.noteClientSettings(c)
	if o.Batched != nil {
		r.Batched = *o.Batched
	}
	if o.AllowLAN != nil {
		c.LAN, c.Discovery = nil, false
	}
	if o.AllowLAN != nil && *o.AllowLAN {
		c.LAN, c.Discovery = localNetworks(around), true
		if len(c.LAN) == 0 {
			return nil, errors.New("--allow-lan finds no local network here; connect to it first")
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
func chooseCover(r *record.Record, o JoinOptions) (err error) {
	c := r.Client
	c.DataCap = cmp.Or(strings.Join(strings.Fields(o.DataCap), " "), c.DataCap)
	if c.DataCap == NoDataCap {
		c.DataCap = ""
	}
	c.Cover = cmp.Or(o.Cover, c.Cover)
	switch {
	case c.Cover == policy.Always && c.DataCap != "":
		return cli.Usagef("a data cap is kept by falling back to standby, so it needs --cover on-demand. For cover that is always on, "+
			"use --data-cap %s and choose --up and --down to fit: these rates cost %s", NoDataCap, offer(r, policy.Always).Cost)
	case c.Cover != "":
	case c.DataCap != "":
		c.Cover = policy.OnDemand
	case o.Ask != nil:
		c.Cover, err = o.Ask(offer(r, policy.Always), offer(r, policy.OnDemand))
	default:
		c.Cover = policy.Always
	}
	return err
}

// noteClientSettings enters in the record how the kernel's settings are before the daemon changes them.
func (m *Machine) noteClientSettings(c *record.Client) {
	for _, s := range network.ClientSettings {
		if _, noted := c.Sysctls.Find(s.Name); noted {
			continue
		}
		was := m.sysctl(s.Name)
		c.Sysctls = append(c.Sysctls, record.Sysctl{Name: s.Name, Value: max(s.Value, was), Was: was}) // a higher digit is stricter
	}
}

// isHouseholdSize is false for a subnet that claims much of the Internet.
func isHouseholdSize(subnet netip.Prefix) bool {
	switch a := subnet.Addr(); {
	case a.IsPrivate():
		return subnet.Bits() >= 8
	case a.Is4():
		return subnet.Bits() >= 20
	}
	return subnet.Bits() >= 64
}

// cutOff returns the devices of a router whose machines lose their way out. The kill switch forwards only for guests.
func cutOff(around network.Surroundings) (devices []string) {
	for _, l := range around.Links {
		private := slices.ContainsFunc(l.Routes, func(p netip.Prefix) bool { return p.Addr().IsPrivate() && !p.IsSingleIP() })
		if around.Forwards4 && private && !l.Uplink && !l.Guests {
			devices = append(devices, units.Text(l.Name))
		}
	}
	return devices
}

// localNetworks returns the subnets that this machine is on.
func localNetworks(around network.Surroundings) (subnets []netip.Prefix) {
	for _, l := range around.Links {
		for _, route := range l.Routes {
			onIt := slices.ContainsFunc(l.Addrs, func(a netip.Prefix) bool { return route.Contains(a.Addr()) })
			if !l.Guests && isHouseholdSize(route) && onIt && !route.IsSingleIP() && !slices.Contains(subnets, route) {
				subnets = append(subnets, route)
			}
		}
	}
	return subnets
}

// connect waits for the server, and returns the proof that both directions are covered, and lead somewhere.
func (m *Machine) connect(ctx context.Context, r *record.Record, timeout time.Duration) (string, error) {
	// sessionLife is how old a handshake can be while the tunnel works.
	const sessionLife = 3 * time.Minute
	c := r.Client
	if !m.await(ctx, timeout, func() bool {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		return m.Now().Sub(handshakes[c.ServerKey]) < sessionLife
	}) {
		return "", fmt.Errorf("the server does not answer at %s within %s. Check that it is running, that UDP port %d reaches it "+
			"through every firewall and router, and that %s has not been revoked", c.Server, units.FormatTime(timeout), c.Port, units.Quote(c.Name))
	}
	if status, err := m.Status(r.Iface); err == nil && status.Paused {
		return "The server answers. Nothing more was checked, since the kill switch is paused.", nil
	}
	cover, err := m.verify(ctx, r, timeout)
	if err != nil {
		return "", err
	}
	use, err := m.tryOut(ctx, r, timeout)
	return cover + use, err
}

func (m *Machine) describeClient(r *record.Record, keyInFile bool, proof string) {
	c := r.Client
	terms := offer(r, c.Cover)
	m.sayf("This machine has joined %s as %s. Its traffic and DNS go through %s, and the kill switch blocks the rest.", c.Server, units.Quote(c.Name), r.Iface)
	m.sayf("Cover is %s, at %s up and %s down. It costs %s.", map[policy.Cover]string{policy.Always: "always on", policy.OnDemand: "on demand"}[c.Cover],
		units.FormatRate(c.UpBPS), units.FormatRate(c.DownBPS), terms.Cost)
	if c.UpBPS > float64(c.MaxUpBPS) || c.DownBPS > float64(c.MaxDownBPS) {
		m.sayf("The server allows at most %s up and %s down.", units.FormatRate(float64(c.MaxUpBPS)), units.FormatRate(float64(c.MaxDownBPS)))
	}
	if c.DataCap != "" {
		m.sayf("To keep within %s, it slows to standby when the rest is spent.", c.DataCap)
	}
	m.sayf("An observer sees %s.", terms.Shows)
	if len(c.SSHPorts) > 0 {
		m.sayf("While the tunnel is down, SSH to %s goes round it, so that you can mend the server.", c.Server)
	}
	if len(c.LAN) > 0 {
		m.sayf("The local network, %s, is reached outside the tunnel. That traffic shows: the network sees where it goes, when, and how much.", list(c.LAN))
	}
	if len(c.OwnSSHPorts) > 0 {
		m.sayf("Someone is logged in here by SSH, so SSH to this machine (port %s) stays outside the tunnel too.", list(c.OwnSSHPorts))
	}
	m.sayOwnSettings(r)
	if keyInFile {
		m.sayf("Keep the invitation as secret as a password, or delete it.")
	}
	m.sayf("For a hotel's login page, run 'sudo pfshaper pause 5m'. To undo all this, run 'sudo pfshaper leave'.")
	m.sayIfFleeting(r, "join")
	m.sayf("\n%s", proof)
}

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
