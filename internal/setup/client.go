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

var errOtherVPN = errors.New("another VPN takes all of this machine's traffic, as 'ip rule' shows; stop it first")

// JoinOptions are the flags of join. A zero value keeps the present setting, or else takes the default.
type JoinOptions struct {
	PrivateKey     string // for an invitation that has none
	Cover          policy.Cover
	Hours          units.Hours
	UpBPS, DownBPS float64
	DataCap        string
	Batched        *bool
	AllowLAN       *bool
	// Networks and Apart, if not nil, replace those parts of a household.
	Networks, Apart []record.Part
	// Timeout is how long the server may take to answer, and then how long to show its cover.
	Timeout time.Duration
	// Ask, if set, lets the user choose the cover when nothing else says it.
	Ask func([]Offer) (policy.Cover, units.Hours, error)
}

// Join sends all of this machine's traffic through an invitation's server, and keeps any other as a spare.
// With no invitation it changes the settings with which the machine has joined.
func (m *Machine) Join(ctx context.Context, v *invitation.Invitation, o JoinOptions) error {
	var r *record.Record
	var ways []error
	err := m.withRecord(ctx, func(last *record.Record) (err error) {
		if r, ways, err = m.prepareJoin(ctx, last, v, o); err != nil {
			return err
		}
		proof, changed, err := m.connectTo(ctx, r, last, o.Timeout)
		if err != nil || !m.sayOutcome(changed) {
			return err
		}
		m.describeClient(r)
		if len(ways) == 0 {
			m.sayf("\n%s", proof)
		}
		return nil
	})
	if err != nil || m.DryRun {
		return err
	}
	if r.Client.Enrolling() {
		m.awaitOwnKey(ctx, r.Iface)
	}
	for _, way := range ways {
		m.sayf("\nTHE HOUSEHOLD'S TRAFFIC CAN STILL SHOW: %v.", way)
	}
	if len(ways) > 0 {
		return cli.Exit(cli.ExitNotShaping)
	}
	return nil
}

// prepareJoin returns the record to put in force, and the ways round a box. It changes nothing.
func (m *Machine) prepareJoin(ctx context.Context, last *record.Record, v *invitation.Invitation, o JoinOptions) (*record.Record, []error, error) {
	around, err := m.Look()
	if err != nil {
		return nil, nil, err
	}
	r, err := m.clientRecord(last, around, v, o)
	if err != nil {
		return nil, nil, err
	}
	c, around := r.Client, around.Without(r.Iface)
	if err := m.divide(c, around, o); err != nil {
		return nil, nil, err
	}
	if devices := m.cutOff(c, around); last == nil && o.Networks == nil && len(devices) > 0 {
		return nil, nil, cli.Usagef("nothing was changed, since this machine is the router for %s, whose devices would be offline. "+
			"To cover them too, add --lan %s; to join without them, add --lan none", list(devices), strings.Join(devices, " --lan "))
	}
	if !c.Endpoint.IsValid() {
		found, err := m.Locate(ctx, c.Server, last != nil && !last.Down)
		if err != nil {
			return nil, nil, err
		}
		c.Endpoint = found[0] // the daemon tries the others
	}
	if err := chooseCover(r, last, o); err != nil {
		return nil, nil, err
	}
	if err := m.checkSettings(r, given{o.Cover != "", "--cover", []string{"cover", "hours"}}, given{!o.Hours.IsZero(), "--hours", []string{"cover", "hours"}},
		given{o.DataCap != "", "--data-cap", []string{"data_cap"}},
		given{o.UpBPS != 0, "--up", []string{"rate", "budget"}}, given{o.DownBPS != 0, "--down", []string{"rate_in"}}); err != nil {
		return nil, nil, err
	}
	ways, err := m.survey(ctx, c, around)
	return r, ways, err
}

// clientRecord returns the record that the invitation and the options call for, but for the household, the endpoint and the cover.
func (m *Machine) clientRecord(last *record.Record, around network.Surroundings, v *invitation.Invitation, o JoinOptions) (r *record.Record, err error) {
	switch {
	case last != nil && last.Client == nil:
		return nil, errors.New("this machine is a server; run join on the machine that you invited")
	case last == nil && v == nil:
		return nil, cli.Usagef("name the invitation's file, as in 'pfshaper join laptop.invite'; 'pfshaper invite' on the server makes one")
	case (last == nil || last.Down) && m.OtherVPN(): // each tunnel would route the other's encrypted packets into itself
		return nil, errOtherVPN
	case last == nil:
		if r, err = m.newRecord(around); err != nil {
			return nil, err
		}
		r.Client = &record.Client{}
	default:
		r = last.Clone()
	}
	c := r.Client
	if v != nil {
		h, err := m.homeFor(c, *v, o.PrivateKey)
		if err != nil {
			return nil, err
		}
		c.MoveTo(h)
	}
	if len(c.Homes()) > record.MostHomes {
		return nil, cli.Usagef("a machine keeps at most %d servers; drop one with 'sudo pfshaper switch --forget NAME'", record.MostHomes)
	}
	around = around.Without(r.Iface)
	for _, a := range c.Addresses {
		if around.Owns(a.Addr()) || around.Owns(invitation.Gateway(a)) {
			return nil, fmt.Errorf("this machine already has an address that the tunnel needs, in %s; set the server up with another --subnet", a.Masked())
		}
	}
	m.noteClientSettings(c)
	r.Down = false
	setIfGiven(&r.Batched, o.Batched)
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
	c.UpBPS = cmp.Or(o.UpBPS, c.UpBPS, min(defaultUpBPS, float64(c.MaxUpBPS)))
	c.DownBPS = cmp.Or(o.DownBPS, c.DownBPS, min(defaultDownBPS, float64(c.MaxDownBPS)))
	c.OwnSSHPorts = append(c.OwnSSHPorts, m.sshSessions()...)
	slices.Sort(c.OwnSSHPorts)
	c.OwnSSHPorts = slices.Compact(c.OwnSSHPorts)
	return r, nil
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

func (m *Machine) describeClient(r *record.Record) {
	c := r.Client
	terms := offer(r, c.Cover)
	m.sayf("This machine has joined %s as %s. Its traffic and DNS go through %s, and the kill switch blocks the rest.", c.Server, units.Quote(c.Name), r.Iface)
	m.sayf("Cover is %s, at %s up and %s down. It costs %s.", terms.Name,
		units.FormatRate(c.UpBPS), units.FormatRate(c.DownBPS), terms.Cost)
	if c.UpBPS > float64(c.MaxUpBPS) || c.DownBPS > float64(c.MaxDownBPS) {
		m.sayf("The server allows at most %s up and %s down.", units.FormatRate(float64(c.MaxUpBPS)), units.FormatRate(float64(c.MaxDownBPS)))
	}
	if c.DataCap != "" {
		m.sayf("To keep within %s, it slows to standby when the rest is spent.", c.DataCap)
	}
	m.sayf("An observer sees %s.", terms.Shows)
	if len(c.Parts) > 0 {
		m.describeHousehold(r)
	}
	if around, err := m.Look(); err == nil && len(m.cutOff(c, around.Without(r.Iface))) > 0 {
		m.sayf("This machine does not forward for %s, so any machine that used it as its router there is offline.", list(m.cutOff(c, around.Without(r.Iface))))
	}
	for _, spare := range c.Spares {
		m.sayf("%s is a spare, which takes over when this server is silent; 'sudo pfshaper switch %[1]s' moves there.", spare.Server)
	}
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
	m.sayf("For a hotel's login page, run 'sudo pfshaper portal'. To switch off for a while, run 'sudo pfshaper down'; to undo all this, 'sudo pfshaper leave'.")
	m.sayIfFleeting(r, "join")
}
