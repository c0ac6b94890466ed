package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
	"time"

	"golang.org/x/text/unicode/norm"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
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
	// An invitation may lapse at any moment.
	stranger := slices.ContainsFunc(slices.Collect(maps.Keys(peers)), func(key string) bool { return !r.Server.HasKey(key) })
	if stranger || slices.ContainsFunc(r.Server.Admitted(m.Now()), lacks) {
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
		m.sayf("%s is revoked. Without a spare server, its kill switch keeps it offline until 'sudo pfshaper down' is run there.", units.Quote(name))
		return nil
	})
}

// ListMembers writes a table of the machines that are invited.
func (m *Machine) ListMembers(ctx context.Context, w io.Writer) error {
	return m.withServer(ctx, func(r *record.Record) error {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		peers := map[string]status.Peer{}
		if seen, err := m.Status(r.Iface); err == nil {
			for _, p := range seen.Peers {
				peers[p.Name] = p
			}
		}
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ADDRESS\tSTATE\tTHIS MONTH\tTERMS\tLAST HANDSHAKE\tNAME")
		for _, p := range r.Server.Members {
			seen := "none"
			if at := handshakes[p.PublicKey]; at.Unix() > 0 {
				seen = m.Now().Sub(at).Round(time.Second).String() + " ago"
			}
			address := record.HostIn(r.Server.Subnets[0], p.Host).String()
			if p.Host == 0 {
				address = list(p.AllowedIPs)
			}
			peer, data := peers[p.Name], "unknown"
			if peer.Data != nil {
				data = units.FormatBytes(float64(peer.Data.BytesThisMonth))
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", address, m.stateOf(p, peer), data, termsOf(p), seen, units.Text(p.Name))
		}
		return table.Flush()
	})
}

func (m *Machine) stateOf(p record.Member, peer status.Peer) string {
	switch {
	case p.Lapsed(m.Now()):
		return "lapsed"
	case peer.Online && peer.Data != nil && peer.Data.Spent:
		return "online, data spent"
	case peer.Online:
		return "online"
	case !p.Lapses.IsZero():
		return "invited until " + p.Lapses.Local().Format(dateAndTime)
	}
	return "offline"
}
