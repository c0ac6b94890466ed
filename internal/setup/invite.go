package setup

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// defaultLife is how long an invitation waits to be used.
const defaultLife = 7 * 24 * time.Hour

// InviteOptions are the flags of invite. A nil term stays as it is, and a zero one is lifted.
type InviteOptions struct {
	PublicKey string
	Life      time.Duration // of the invitation; 0 for the default

	RateBPS, Weight *float64
	DataCap         *string
}

// onlyTerms reports whether the options are about a member's terms, and not about its key.
func (o InviteOptions) onlyTerms() bool {
	return (o.RateBPS != nil || o.Weight != nil || o.DataCap != nil) && o.Life == 0 && o.PublicKey == ""
}

// Invite admits machines, and hands each one's invitation to deliver. A name that is known keeps its address and its
// terms, and gets a new key, unless it has joined and only its terms are given.
func (m *Machine) Invite(ctx context.Context, names []string, o InviteOptions, deliver func(invitation.Invitation) error) error {
	if err := o.check(names); err != nil {
		return cli.Usage(err)
	}
	return m.withServer(ctx, func(last *record.Record) error {
		r := last.Clone()
		var invitations []invitation.Invitation
		for _, name := range names {
			v, err := m.enter(r.Server, name, o)
			if err != nil {
				return err
			}
			if slices.ContainsFunc(invitations, func(other invitation.Invitation) bool { return other.Name == v.Name }) {
				return cli.Usagef("%s is named twice; each machine needs a name of its own", units.Quote(name))
			}
			invitations = append(invitations, v)
		}
		if r.Settings() != last.Settings() {
			if err := m.checkSettings(r); err != nil {
				return err
			}
		}
		_, err := m.attempt(ctx, func(c *change) error {
			if err := c.writeMembers(r, last); err != nil || m.DryRun {
				return err
			}
			for _, v := range invitations {
				if err := deliver(v); err != nil {
					return err
				}
			}
			return nil
		})
		if err == nil && m.sayOutcome(true) {
			m.describeInvitations(r, last, invitations)
		}
		return err
	})
}

func (o *InviteOptions) check(names []string) error {
	for _, name := range names {
		if err := invitation.CheckName(name); err != nil {
			return err
		}
	}
	if o.PublicKey == "" {
		return nil
	}
	key, err := wgtypes.ParseKey(strings.TrimSpace(o.PublicKey))
	switch {
	case err != nil:
		return fmt.Errorf("--public-key takes the 44 characters that 'wg pubkey' prints")
	case len(names) > 1:
		return fmt.Errorf("--public-key is one machine's, so give one name with it")
	case o.Life != 0:
		return fmt.Errorf("an invitation for --public-key holds no secret, and never lapses; leave --expires out")
	}
	o.PublicKey = key.String()
	return nil
}

// writeMembers puts a record in force that differs from the last only in its members.
func (c *change) writeMembers(r, last *record.Record) error {
	if err := c.writeRecord(r, last); err != nil || c.DryRun {
		return err
	}
	c.again = append(c.again, func() error { return c.admit(last) })
	if err := c.admit(r); err != nil || r.Settings() == last.Settings() {
		return err
	}
	c.keepLimits = true
	return c.reload(r)
}

// enter adds a member to a record or changes it, and returns its invitation.
func (m *Machine) enter(s *record.Server, name string, o InviteOptions) (v invitation.Invitation, err error) {
	i := named(s, name)
	if i < 0 {
		host, err := freeHost(s)
		if err != nil {
			return v, err
		}
		i, s.LastHost = len(s.Members), host
		s.Members = append(s.Members, record.Member{Name: name, Host: host})
	}
	p := &s.Members[i]
	if p.Host == 0 {
		return v, cli.Usagef("%s has no invitation, since it was added by hand; choose another name", units.Quote(name))
	}
	setIfGiven(&p.RateBPS, o.RateBPS)
	setIfGiven(&p.Weight, o.Weight)
	setIfGiven(&p.DataCap, o.DataCap)
	if p.RateBPS != 0 && p.RateBPS < leastRateBPS {
		return v, tooSlow(p.RateBPS)
	}

	secret := ""
	switch hasJoined := p.PublicKey != "" && p.Lapses.IsZero(); {
	case hasJoined && (o.onlyTerms() || o.PublicKey == p.PublicKey):
	case o.PublicKey != "" && s.HasKey(o.PublicKey):
		return v, cli.Usagef("that key is in use on this server; each machine needs a key of its own")
	case o.PublicKey != "":
		p.PublicKey, p.Lapses, p.PresharedKey = o.PublicKey, time.Time{}, ""
	default:
		key, err := wgtypes.GeneratePrivateKey()
		if err != nil {
			return v, err
		}
		secret, p.PublicKey, p.PresharedKey = key.String(), key.PublicKey().String(), ""
		p.Lapses = m.Now().Add(cmp.Or(o.Life, defaultLife) + time.Second - 1).Truncate(time.Second).UTC()
	}
	return invitationFor(s, *p, secret), nil
}

func setIfGiven[T any](setting, given *T) {
	if given != nil {
		*setting = *given
	}
}

// freeHost gives the numbers out in turn, so that a revoked machine's connections never reach its successor.
func freeHost(s *record.Server) (int, error) {
	taken := map[netip.Addr]bool{}
	var ranges []netip.Prefix
	for _, other := range s.Members {
		taken[record.HostIn(s.Subnets[0], other.Host)] = true
		ranges = append(ranges, other.AllowedIPs...)
	}
	const first = 2 // after the subnet's own address and the server's
	room := 1<<(32-s.Subnets[0].Bits()) - first - 1
	for i := range room {
		host := first + (max(s.LastHost+1-first, 0)+i)%room
		a := record.HostIn(s.Subnets[0], host)
		if !taken[a] && !slices.ContainsFunc(ranges, func(r netip.Prefix) bool { return r.Contains(a) }) {
			return host, nil
		}
	}
	return 0, fmt.Errorf("all %d addresses of %s are taken; revoke a machine that is no longer used", room, s.Subnets[0])
}

func invitationFor(s *record.Server, p record.Member, privateKey string) invitation.Invitation {
	ssh := s.SSHPorts
	v := invitation.Invitation{
		Name: p.Name, Server: s.Address, Port: s.Port, SSHPorts: ssh[:min(len(ssh), invitation.MaxSSHPorts)],
		ServerKey: s.PublicKey(), PublicKey: p.PublicKey, PrivateKey: privateKey, Lapses: p.Lapses, Fallbacks: network.FallbacksOf(s),
		MaxUpBPS: int64(min(s.RateInBPS, cmp.Or(p.RateBPS, s.RateInBPS))), MaxDownBPS: int64(min(s.RateBPS, cmp.Or(p.RateBPS, s.RateBPS))),
	}
	for _, subnet := range s.Subnets {
		v.Addresses = append(v.Addresses, netip.PrefixFrom(record.HostIn(subnet, p.Host), subnet.Bits()))
	}
	return v
}

func (m *Machine) describeInvitations(r, last *record.Record, invitations []invitation.Invitation) {
	var secret, keyless bool
	for _, v := range invitations {
		name, p := units.Quote(v.Name), r.Server.Members[named(r.Server, v.Name)]
		switch before := named(last.Server, v.Name); {
		case before >= 0 && last.Server.Members[before].PublicKey == v.PublicKey:
			m.sayf("%s keeps its key, and need not join again. Its terms are: %s.", name, termsOf(p))
			continue
		case before >= 0:
			m.sayf("%s has a new key, and keeps its address and terms (%s). The machine or the invitation with the old key is shut out.", name, termsOf(p))
		default:
			m.sayf("%s is invited, as %s (%s).", name, v.Addresses[0].Addr(), termsOf(p))
		}
		if v.WorksOnce() {
			m.sayf("The invitation works once, until %s.", v.Lapses.Local().Format(dateAndTime))
		}
		secret, keyless = secret || v.WorksOnce(), keyless || !v.WorksOnce()
	}
	if secret {
		m.sayf("Whoever has it first can join, so copy it by a safe way, such as scp. There, run: sudo pfshaper join FILE")
	}
	if keyless {
		m.sayf("There, run: sudo pfshaper join FILE --private-key KEYFILE")
	}
	if !m.keeps(r) {
		m.sayf("The daemon is not running, so nobody can join yet; 'sudo pfshaper up' starts it.")
	}
}

const dateAndTime = "2006-01-02 15:04"

func termsOf(p record.Member) string {
	var terms []string
	if p.RateBPS != 0 {
		terms = append(terms, "at most "+units.FormatRate(p.RateBPS))
	}
	if p.Weight != 0 {
		terms = append(terms, fmt.Sprint("weight ", p.Weight))
	}
	if p.DataCap != "" {
		terms = append(terms, p.DataCap)
	}
	return cmp.Or(strings.Join(terms, ", "), "no limits")
}
