package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// packOuter is what Ethernet, IPv4, UDP and WireGuard put around a frame.
const packOuter = 14 + 20 + 8 + 32

// A packLink is a WireGuard tunnel whose near end packs. Its deadline is long, so that a stalled machine loses nothing.
type packLink struct {
	netlab.Pair
	t      *testing.T
	tunnel netlab.Tunnel
	config string
	near   *netlab.Daemon
}

func newPackLink(t *testing.T, frameSize, slotsPerSecond int) *packLink {
	l := &packLink{Pair: labtest.Pair(t), t: t}
	l.tunnel = labtest.Tunnel(t, l.Pair)
	l.config = fmt.Sprintf("rate = '%dbit'\npack = true\nframe_size = %d\nmax_delay = '2s'\n", 8*frameSize*slotsPerSecond, frameSize)
	l.near = labtest.Shape(t, l.Near, l.tunnel.Near.Name, l.config)
	return l
}

// shapeFar starts the far end's daemon, and waits until both ends pack.
func (l *packLink) shapeFar() *netlab.Daemon {
	far := labtest.Shape(l.t, l.Far, l.tunnel.Far.Name, l.config)
	l.awaitPacking(l.near, true)
	l.awaitPacking(far, true)
	return far
}

func (l *packLink) awaitPacking(d *netlab.Daemon, want bool) {
	l.t.Helper()
	labtest.Eventually(l.t, 10*time.Second, func() error {
		var got struct{ Packing string }
		status, err := d.Status()
		if err == nil {
			err = json.Unmarshal(status.JSON, &got)
		}
		if err == nil && (got.Packing == "" || strings.HasPrefix(got.Packing, "on") != want) {
			err = fmt.Errorf("packing is %q", got.Packing)
		}
		return err
	})
}

func (l *packLink) probe(port uint16) *netlab.Probe {
	return labtest.Must(netlab.NewProbe(l.Near, l.Far, netlab.At(netlab.FarInner4, port)))(l.t)
}

// expect sends a few datagrams, and checks that all arrive or that none does.
func (l *packLink) expect(what string, p *netlab.Probe, size int, arrive bool) {
	l.t.Helper()
	const n = 5
	before := p.Tally().Received
	for range n {
		p.Send(size)
	}
	if !arrive {
		time.Sleep(500 * time.Millisecond)
	}
	labtest.Eventually(l.t, 5*time.Second, func() error {
		if got := p.Tally(); got.Received-before != map[bool]int{true: n}[arrive] || got.Damaged > 0 {
			return fmt.Errorf("%s: %d of %d arrive; %+v", what, got.Received-before, n, got)
		}
		return nil
	})
}

// ciphertext returns the tunnel's data messages that reach the far end, and checks that they have one size.
func (l *packLink) ciphertext(frameSize int, during func()) netlab.Frames {
	l.t.Helper()
	frames := labtest.Record(l.t, l.Far, netlab.Tap{Iface: netlab.Eth}, during).Where(netlab.Frame.Ciphertext)
	if sizes := frames.Sizes(); len(sizes) != 1 || sizes[frameSize+packOuter] == 0 {
		l.t.Errorf("outer sizes %v, want only %d", sizes, frameSize+packOuter)
	}
	return frames
}

func TestPackingCarriesManyPacketsASlot(t *testing.T) {
	const slotsPerSecond, datagrams = 100, 1400
	l := newPackLink(t, 1420, slotsPerSecond)
	l.shapeFar()
	probe := l.probe(5001)
	var tally netlab.Tally
	start := time.Now()
	frames := l.ciphertext(1420, func() {
		for i := range datagrams {
			if probe.Send(64); i%14 == 13 {
				time.Sleep(time.Second / slotsPerSecond)
			}
		}
		tally = probe.Settle(10 * time.Second)
	})
	t.Logf("%.1f datagrams a frame", float64(tally.Received)/float64(len(frames)))
	if tally.Received != datagrams || tally.Reordered+tally.Damaged > 0 || len(frames) > datagrams/3 {
		t.Errorf("%+v in %d frames", tally, len(frames))
	}
	if most := time.Since(start).Seconds()*slotsPerSecond + 2; float64(len(frames)) > most {
		t.Errorf("%d frames in %.0f slots", len(frames), most)
	}
}

func TestPackingCarriesTCPInSmallFrames(t *testing.T) {
	l := newPackLink(t, 128, 4000)
	l.shapeFar()
	l.ciphertext(128, func() {
		for _, addr := range []string{netlab.FarInner4, netlab.FarInner6} {
			ctx := labtest.Context(t, 30*time.Second)
			conn := labtest.Must(netlab.Dial(ctx, l.Near, l.Far, netlab.At(addr, 5000)))(t)
			labtest.Check(t, conn.Upload(ctx, 60e3))
			labtest.Check(t, conn.Download(ctx, 60e3))
			conn.Close()
		}
	})
}

func TestPackingFollowsThePeer(t *testing.T) {
	l := newPackLink(t, 256, 500)
	small, large := l.probe(5001), l.probe(5002)
	stock := func(what string) {
		l.awaitPacking(l.near, false)
		l.expect(what+", small packets", small, 200, true)
		l.expect(what+", packets larger than a frame", large, 1300, false)
		if status := labtest.Must(l.near.Status())(t); !strings.Contains(strings.Join(status.Warnings, "\n"), "256") {
			t.Errorf("%s: no warning names the size that can pass: %q", what, status.Warnings)
		}
	}
	l.ciphertext(256, func() {
		stock("a stock peer")
		far := l.shapeFar()
		l.expect("a peer that unpacks", large, 1300, true)
		far.Stop(syscall.SIGKILL)
		far = l.shapeFar()
		l.expect("a restarted peer", large, 1300, true)
		far.Stop(syscall.SIGTERM)
		stock("a peer whose daemon has gone")
	})
}

func TestPackedPacketsMeetTheFirewall(t *testing.T) {
	l := newPackLink(t, 256, 500)
	l.shapeFar()
	allowed, denied := l.probe(5001), l.probe(5002)
	l.expect("before the rule", denied, 1300, true) // only a packed packet can be this large
	labtest.Check(t, l.Far.Do(func() error {
		c := &nftables.Conn{}
		table := c.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "test"})
		chain := c.AddChain(&nftables.Chain{
			Table: table, Name: "input", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookInput, Priority: nftables.ChainPriorityFilter,
		})
		c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{ // iifname TUNNEL th dport 5002 drop
			&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1},
			&expr.Cmp{Register: 1, Data: []byte(l.tunnel.Far.Name + "\x00")},
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
			&expr.Cmp{Register: 1, Data: []byte{5002 >> 8, 5002 & 0xFF}},
			&expr.Verdict{Kind: expr.VerdictDrop},
		}})
		return c.Flush()
	}))
	l.expect("a port that the rule denies on the tunnel", denied, 1300, false)
	l.expect("another port", allowed, 1300, true)
}

func TestPackedPacketsCannotForgeASource(t *testing.T) {
	const other = "198.51.100.77"
	l := newPackLink(t, 256, 500)
	labtest.Check(t, l.Near.AddAddrs(l.tunnel.Near.Name, other+"/24"))
	l.shapeFar()
	honest, forged := l.probe(5001), l.probe(5002)
	forged.Conn = labtest.Must(l.Near.UDP(netlab.At(other, 0)))(t)
	l.expect("a source outside the peer's allowed IPs", forged, 1300, false)
	l.expect("the peer's own source", honest, 1300, true)

	// The control: nothing but the allowed IPs stood in the way.
	labtest.Check(t, l.tunnel.Far.AddPeer(l.tunnel.Near.PublicKey, netip.AddrPort{}, netlab.NearInner4+"/32", other+"/32"))
	labtest.Eventually(t, 10*time.Second, func() error {
		if forged.Send(1300); forged.Tally().Received == 0 {
			return fmt.Errorf("nothing arrives from %s, though it is now allowed", other)
		}
		return nil
	})
}
