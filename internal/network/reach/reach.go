// Package reach tries what a client's programs need of its server: that a packet is routed on, and a name is looked up.
package reach

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
)

const (
	// retryTime spaces the queries.
	retryTime = 500 * time.Millisecond
	// roundTime spaces the routed packets. Linux may hold its ICMP errors to a host back for two seconds.
	roundTime = 2200 * time.Millisecond
	// furthestHop is how far the routed packets get. They end there, and their destination is nobody's anyway.
	furthestHop = 4
	// nobodysName has no address, and any resolver that works says so.
	nobodysName = "pfshaper.example."
)

var nobodysAddress = &net.IPAddr{IP: net.IPv4(192, 0, 2, 254)}

// A Finding is the outcome of one try. With Works and a Remedy, the server does its part, but what lies behind it is in doubt.
type Finding struct {
	Works         bool
	Found, Remedy string
}

// A Result holds both findings.
type Result struct{ Route, Name Finding }

// Try takes about a given time at most. It needs root.
func Try(ctx context.Context, gateway netip.Addr, limit time.Duration) (r Result, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var group errgroup.Group
	group.Go(func() (err error) { r.Route, err = tryRoute(ctx, gateway); return err })
	group.Go(func() error { r.Name = tryName(ctx, netip.AddrPortFrom(gateway, 53)); return nil })
	return r, group.Wait()
}

func tryRoute(ctx context.Context, gateway netip.Addr) (Finding, error) {
	conn, err := icmp.ListenPacket("ip4:icmp", "0.0.0.0")
	if err != nil {
		return Finding{}, fmt.Errorf("send a packet through the tunnel: %w", err)
	}
	defer conn.Close()
	const upstream = "check the server's own connection to the Internet"
	finding := Finding{false, "the server routes no packet on", "run 'sudo pfshaper status' there"}
	echo := &icmp.Echo{ID: rand.IntN(1 << 16)}
	for ctx.Err() == nil && !finding.Works {
		for hops := 1; hops <= furthestHop; hops++ {
			message, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: echo}).Marshal(nil) // an echo always has a wire form
			_ = conn.IPv4PacketConn().SetTTL(hops)
			_, _ = conn.WriteTo(message, nobodysAddress) // one that is refused here gets no answer
		}
		_ = conn.SetReadDeadline(time.Now().Add(roundTime))
		for buffer := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(buffer)
			if err != nil {
				break
			}
			const netUnreachable = 0
			switch m := about(buffer[:n], echo.ID); {
			case m == nil:
			case from.String() != gateway.String():
				return Finding{Works: true, Found: "a packet gets through the server, and beyond it"}, nil
			case m.Type == ipv4.ICMPTypeDestinationUnreachable && m.Code == netUnreachable:
				return Finding{true, "the server routes packets, but has no default route", upstream}, nil
			case m.Type == ipv4.ICMPTypeTimeExceeded:
				finding = Finding{true, "the server routes packets, but no router behind it has answered", "if pages do not load, " + upstream}
			}
		}
	}
	return finding, nil
}

// about returns an ICMP error if it quotes one of our echoes, and otherwise nil.
func about(packet []byte, id int) *icmp.Message {
	const protocol = 1
	m, err := icmp.ParseMessage(protocol, packet)
	if err != nil {
		return nil
	}
	var quoted []byte
	switch body := m.Body.(type) {
	case *icmp.TimeExceeded:
		quoted = body.Data
	case *icmp.DstUnreach:
		quoted = body.Data
	}
	if len(quoted) < ipv4.HeaderLen {
		return nil
	}
	inner, err := icmp.ParseMessage(protocol, quoted[ipv4.HeaderLen:])
	if err != nil {
		return nil
	}
	if echo, ok := inner.Body.(*icmp.Echo); !ok || echo.ID != id {
		return nil
	}
	return m
}

func tryName(ctx context.Context, resolver netip.AddrPort) Finding {
	const remedy = "on the server, name one that works with 'sudo pfshaper setup --dns ADDRESS'"
	question := dnsmessage.Question{Name: dnsmessage.MustNewName(nobodysName), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}
	message := dnsmessage.Message{Header: dnsmessage.Header{RecursionDesired: true}, Questions: []dnsmessage.Question{question}}
	query, _ := message.Pack() // it is well formed
	for wait := 2 * retryTime; ctx.Err() == nil; wait += retryTime {
		switch header, err := exchange(resolver, query, wait); {
		case err != nil:
			time.Sleep(retryTime)
		case header.RCode == dnsmessage.RCodeSuccess || header.RCode == dnsmessage.RCodeNameError:
			return Finding{Works: true, Found: "the server's resolver answers"}
		default:
			return Finding{true, "the server has no resolver that will look names up", remedy}
		}
	}
	return Finding{false, "the server's resolver does not answer", remedy}
}

func exchange(resolver netip.AddrPort, query []byte, wait time.Duration) (dnsmessage.Header, error) {
	conn, err := net.Dial("udp", resolver.String())
	if err != nil {
		return dnsmessage.Header{}, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(wait))
	_, _ = conn.Write(query) // if it has failed, so does the read
	answer := make([]byte, 1500)
	n, err := conn.Read(answer)
	if err != nil {
		return dnsmessage.Header{}, err
	}
	return new(dnsmessage.Parser).Start(answer[:n])
}
