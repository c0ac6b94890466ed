package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/text/unicode/norm"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// withServer calls a command under the lock, with the record of the server that this machine must be.
func (m *Machine) withServer(ctx context.Context, command func(*record.Record) error) error {
	return m.withRecord(ctx, func(r *record.Record) error {
		if r == nil || r.Server == nil {
			return errors.New("this machine is not a server; run this on the one where you ran 'pfshaper setup'")
		}
		return command(r)
	})
}

// named finds a member, however a keyboard has composed the accents of its name.
func named(s *record.Server, name string) int {
	return slices.IndexFunc(s.Members, func(p record.Member) bool { return norm.NFC.String(p.Name) == norm.NFC.String(name) })
}

// Invite admits a machine, and writes its invitation to w. For a name that is known it changes nothing, and
// writes the same invitation again. With a public key, the invitation holds no secret.
func (m *Machine) Invite(ctx context.Context, name, publicKey string, w io.Writer) error {
	if err := invitation.CheckName(name); err != nil {
		return cli.Usage(err)
	}
	if publicKey != "" {
		key, err := wgtypes.ParseKey(strings.TrimSpace(publicKey))
		if err != nil {
			return cli.Usagef("--public-key takes the 44 characters that 'wg pubkey' prints")
		}
		publicKey = key.String()
	}
	return m.withServer(ctx, func(last *record.Record) error {
		r := last.Clone()
		s := r.Server
		if i := named(s, name); i >= 0 {
			if s.Members[i].Host == 0 {
				return cli.Usagef("%s has no invitation, since it was added by hand; choose another name", units.Quote(name))
			}
			if publicKey != "" && publicKey != s.Members[i].PublicKey {
				return cli.Usagef("%s is invited with another key; revoke it first, or choose another name", units.Quote(name))
			}
			m.sayf("%s was invited before, and this is the same invitation. Each machine needs a name of its own.", units.Quote(name))
			if m.DryRun {
				return nil
			}
			if err := m.admit(r); err != nil { // the first run may have been killed
				return err
			}
			return invitationFor(s, s.Members[i]).Write(w)
		}
		p, err := newMember(s, name, publicKey)
		if err != nil {
			return err
		}
		s.Members, s.LastHost = append(s.Members, p), p.Host
		_, err = m.attempt(ctx, func(c *change) error {
			if err := c.writeRecord(r, last); err != nil || m.DryRun {
				return err
			}
			c.again = append(c.again, func() error { return m.admit(last) })
			if err := m.admit(r); err != nil {
				return err
			}
			return invitationFor(s, p).Write(w)
		})
		if err == nil && m.sayOutcome(true) {
			m.describeInvitation(r, p)
		}
		return err
	})
}

func (m *Machine) describeInvitation(r *record.Record, p record.Member) {
	m.sayf("%s is invited, as %s.", units.Quote(p.Name), record.HostIn(r.Server.Subnets[0], p.Host))
	if p.PrivateKey != "" {
		m.sayf("The invitation holds a private key: copy it by a safe way, such as scp. There, run: sudo pfshaper join FILE")
	} else {
		m.sayf("There, run: sudo pfshaper join FILE --private-key KEYFILE")
	}
	if !m.keeps(r) {
		m.sayf("The daemon is not running, so nobody can join yet; 'sudo pfshaper setup' starts it.")
	}
}

// newMember gives the numbers out in turn, so that a revoked machine's connections never reach its successor.
func newMember(s *record.Server, name, publicKey string) (record.Member, error) {
	p := record.Member{Name: name, PublicKey: publicKey}
	if publicKey == "" {
		key, err := wgtypes.GeneratePrivateKey()
		if err != nil {
			return p, err
		}
		p.PrivateKey, p.PublicKey = key.String(), key.PublicKey().String()
	}
	if p.PublicKey == s.PublicKey() || slices.ContainsFunc(s.Members, func(other record.Member) bool { return other.PublicKey == p.PublicKey }) {
		return p, cli.Usagef("that key is in use on this server; each machine needs a key of its own")
	}
	taken := map[netip.Addr]bool{}
	var ranges []netip.Prefix
	for _, other := range s.Members {
		taken[record.HostIn(s.Subnets[0], other.Host)] = true
		ranges = append(ranges, other.AllowedIPs...)
	}
	const first = 2 // after the subnet's own address and the server's
	room := 1<<(32-s.Subnets[0].Bits()) - first - 1
	for i := range room {
		p.Host = first + (max(s.LastHost+1-first, 0)+i)%room
		a := record.HostIn(s.Subnets[0], p.Host)
		if !taken[a] && !slices.ContainsFunc(ranges, func(r netip.Prefix) bool { return r.Contains(a) }) {
			return p, nil
		}
	}
	return p, fmt.Errorf("all %d addresses of %s are taken; revoke a machine that is no longer used", room, s.Subnets[0])
}

func invitationFor(s *record.Server, p record.Member) invitation.Invitation {
	ssh := s.SSHPorts
	v := invitation.Invitation{
		Name: p.Name, Server: s.Address, Port: s.Port, SSHPorts: ssh[:min(len(ssh), invitation.MaxSSHPorts)],
		ServerKey: s.PublicKey(), PublicKey: p.PublicKey, PrivateKey: p.PrivateKey,
		MaxUpBPS: int64(s.RateInBPS), MaxDownBPS: int64(s.RateBPS),
	}
	for _, subnet := range s.Subnets {
		v.Addresses = append(v.Addresses, netip.PrefixFrom(record.HostIn(subnet, p.Host), subnet.Bits()))
	}
	return v
}

// admit makes the tunnel's peers those of a record that has been written, and reads them back.
// The other peers' sessions go on.
func (m *Machine) admit(r *record.Record) error {
	if answer, err := m.Ask(r.Iface, admin.Request{Op: admin.Refresh}); err != nil || answer.Report == nil {
		if err := m.SetPeers(r); err != nil {
			return err
		}
	}
	peers, err := m.Handshakes(r.Iface)
	if err != nil { // a tunnel that is down admits nobody
		return nil
	}
	lacks := func(p record.Member) bool {
		_, has := peers[p.PublicKey]
		return !has
	}
	if len(peers) != len(r.Server.Members) || slices.ContainsFunc(r.Server.Members, lacks) {
		return errors.New("the tunnel's peers are not yet those of the record; 'sudo pfshaper status' says why")
	}
	return nil
}

// Revoke shuts a machine out at once, ends its connections, and forgets its keys. Nothing is put back if it fails half-way.
func (m *Machine) Revoke(ctx context.Context, name string) error {
	return m.withServer(ctx, func(r *record.Record) error {
		s := r.Server
		i := named(s, name)
		if i < 0 {
			err := fmt.Errorf("nobody is invited as %s; 'sudo pfshaper invite --list' shows who is", units.Quote(name))
			if m.DryRun {
				return err
			}
			return errors.Join(err, m.admit(r)) // an earlier run may have been killed
		}
		s.Members = slices.Delete(s.Members, i, i+1)
		if err := (&change{Machine: m}).saveRecord(r); err != nil || !m.sayOutcome(true) {
			return err
		}
		if err := m.admit(r); err != nil {
			return err
		}
		m.sayf("%s is revoked. Its kill switch keeps it offline until 'sudo pfshaper leave' is run there.", units.Quote(name))
		return nil
	})
}

// ListMembers writes a table of the machines that are invited.
func (m *Machine) ListMembers(ctx context.Context, w io.Writer) error {
	return m.withServer(ctx, func(r *record.Record) error {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ADDRESS\tLAST HANDSHAKE\tNAME")
		for _, p := range r.Server.Members {
			seen := "none"
			if at := handshakes[p.PublicKey]; at.Unix() > 0 {
				seen = m.Now().Sub(at).Round(time.Second).String() + " ago"
			}
			address := record.HostIn(r.Server.Subnets[0], p.Host).String()
			if p.Host == 0 {
				address = list(p.AllowedIPs)
			}
			fmt.Fprintf(table, "%s\t%s\t%s\n", address, seen, units.Text(p.Name))
		}
		return table.Flush()
	})
}
