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
	"pfshaper/internal/setup/invitation"
	"pfshaper/internal/units"
)

// withServer calls a command under the lock, with the record of the server that this machine must be.
func (m *Machine) withServer(ctx context.Context, command func(*record) error) error {
	return m.withRecord(ctx, func(r *record) error {
		if r == nil || r.Server == nil {
			return errors.New("this machine is not a server; run this on the one where you ran 'pfshaper setup'")
		}
		return command(r)
	})
}

// named finds a member, however a keyboard has composed the accents of its name.
func (s *server) named(name string) int {
	return slices.IndexFunc(s.Members, func(p member) bool { return norm.NFC.String(p.Name) == norm.NFC.String(name) })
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
	return m.withServer(ctx, func(r *record) error {
		s := r.Server
		if i := s.named(name); i >= 0 {
			if publicKey != "" && publicKey != s.Members[i].PublicKey {
				return cli.Usagef("%s is invited with another key; revoke it first, or choose another name", units.Quote(name))
			}
			m.sayf("%s was invited before, and this is the same invitation. Each machine needs a name of its own.", units.Quote(name))
			if m.DryRun {
				return nil
			}
			return m.invitationFor(s, s.Members[i]).Write(w)
		}
		p, err := s.newMember(name, publicKey, m.text(r.wireGuardPath()))
		if err != nil {
			return err
		}
		s.Members, s.LastHost = append(s.Members, p), p.Host
		_, err = m.attempt(ctx, func(c *change) error {
			if err := c.editPeers(r, func(text string) string { return text + s.peerSection(p) }); err != nil {
				return err
			}
			c.undo = append(c.undo, func() error { return c.setPeer(r, p, false) })
			if err := c.setPeer(r, p, true); err != nil || m.DryRun {
				return err
			}
			return m.invitationFor(s, p).Write(w)
		})
		if err == nil && m.sayOutcome(true) {
			m.describeInvitation(r, p)
		}
		return err
	})
}

func (m *Machine) describeInvitation(r *record, p member) {
	m.sayf("%s is invited, as %s.", units.Quote(p.Name), hostIn(r.Server.Subnets[0], p.Host))
	if p.PrivateKey != "" {
		m.sayf("The invitation holds a private key: copy it by a safe way, such as scp. There, run: sudo pfshaper join FILE")
	} else {
		m.sayf("There, run: sudo pfshaper join FILE --private-key KEYFILE")
	}
	if !m.hasDevice(r.Iface) {
		m.sayf("The tunnel is down, so nobody can join yet; 'sudo pfshaper setup' starts it.")
	}
}

// newMember keeps clear of the keys and addresses of peers that the administrator has added to the file.
// It gives the numbers out in turn, so that a revoked machine's connections never reach its successor.
func (s *server) newMember(name, publicKey, wireGuardFile string) (member, error) {
	p := member{Name: name, PublicKey: publicKey}
	if publicKey == "" {
		key, err := wgtypes.GeneratePrivateKey()
		if err != nil {
			return p, err
		}
		p.PrivateKey, p.PublicKey = key.String(), key.PublicKey().String()
	}
	if p.PublicKey == s.publicKey() || slices.Contains(values(wireGuardFile, "publickey"), p.PublicKey) {
		return p, cli.Usagef("that key is in use on this server; each machine needs a key of its own")
	}
	taken := map[netip.Addr]bool{}
	for _, other := range s.Members {
		taken[hostIn(s.Subnets[0], other.Host)] = true
	}
	var ranges []netip.Prefix
	for _, text := range values(wireGuardFile, "allowedips") {
		if a, err := netip.ParseAddr(strings.TrimSuffix(text, "/32")); err == nil {
			taken[a] = true
		} else if allowed, err := netip.ParsePrefix(text); err == nil && allowed.Addr().Is4() {
			ranges = append(ranges, allowed)
		}
	}
	const first = 2 // after the subnet's own address and the server's
	room := 1<<(32-s.Subnets[0].Bits()) - first - 1
	for i := range room {
		p.Host = first + (max(s.LastHost+1-first, 0)+i)%room
		a := hostIn(s.Subnets[0], p.Host)
		if !taken[a] && !slices.ContainsFunc(ranges, func(r netip.Prefix) bool { return r.Contains(a) }) {
			return p, nil
		}
	}
	return p, fmt.Errorf("all %d addresses of %s are taken; revoke a machine that is no longer used", room, s.Subnets[0])
}

func (s *server) publicKey() string {
	key, _ := wgtypes.ParseKey(s.PrivateKey) // we made it
	return key.PublicKey().String()
}

func (m *Machine) invitationFor(s *server, p member) invitation.Invitation {
	ssh := m.sshPorts()
	slices.Sort(ssh)
	v := invitation.Invitation{
		Name: p.Name, Server: s.Address, Port: s.Port, SSHPorts: ssh[:min(len(ssh), invitation.MaxSSHPorts)],
		ServerKey: s.publicKey(), PublicKey: p.PublicKey, PrivateKey: p.PrivateKey,
		MaxUpBPS: int64(s.RateInBPS), MaxDownBPS: int64(s.RateBPS),
	}
	for _, subnet := range s.Subnets {
		v.Addresses = append(v.Addresses, netip.PrefixFrom(hostIn(subnet, p.Host), subnet.Bits()))
	}
	return v
}

// editPeers makes one edit both to the WireGuard file and to the record's copy, so that all other edits stay.
func (c *change) editPeers(r *record, edit func(string) string) error {
	name := r.wireGuardPath()
	text := c.text(name)
	if text == "" {
		return fmt.Errorf("%s is missing or empty; without the file, 'sudo pfshaper setup' writes it anew", name)
	}
	r.Written[name] = edit(r.Written[name])
	if _, err := c.write(name, edit(text)); err != nil {
		return err
	}
	_, err := c.write(r.path(), r.encode())
	return err
}

// setPeer adds a peer to the running tunnel or removes it, and leaves the other peers' sessions alone.
func (c *change) setPeer(r *record, p member, admitted bool) error {
	command := []string{"wg", "set", r.Iface, "peer", p.PublicKey}
	switch {
	case !c.hasDevice(r.Iface):
		return nil
	case admitted:
		return c.run(append(command, "allowed-ips", strings.ReplaceAll(list(r.Server.allowedIPs(p)), " ", ""))...)
	}
	return c.run(append(command, "remove")...)
}

// Revoke shuts a machine out at once, and forgets its keys.
func (m *Machine) Revoke(ctx context.Context, name string) error {
	return m.withServer(ctx, func(r *record) error {
		s := r.Server
		i := s.named(name)
		if i < 0 {
			return fmt.Errorf("nobody is invited as %s; 'sudo pfshaper invite --list' shows who is", units.Quote(name))
		}
		p := s.Members[i]
		s.Members = slices.Delete(s.Members, i, i+1)
		_, err := m.attempt(ctx, func(c *change) error {
			if err := c.editPeers(r, func(text string) string { return withoutPeer(text, p.PublicKey) }); err != nil {
				return err
			}
			c.undo = append(c.undo, func() error { return c.setPeer(r, p, true) })
			return c.setPeer(r, p, false)
		})
		if err == nil && m.sayOutcome(true) {
			m.sayf("%s is revoked. Its kill switch keeps it offline until 'sudo pfshaper leave' is run there.", units.Quote(name))
		}
		return err
	})
}

// ListMembers writes a table of the machines that are invited.
func (m *Machine) ListMembers(ctx context.Context, w io.Writer) error {
	return m.withServer(ctx, func(r *record) error {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ADDRESS\tLAST HANDSHAKE\tNAME")
		for _, p := range r.Server.Members {
			seen := "none"
			if at := handshakes[p.PublicKey]; at.Unix() > 0 {
				seen = m.Now().Sub(at).Round(time.Second).String() + " ago"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\n", hostIn(r.Server.Subnets[0], p.Host), seen, units.Text(p.Name))
		}
		return table.Flush()
	})
}
