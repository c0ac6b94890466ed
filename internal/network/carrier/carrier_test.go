package carrier

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"
)

const patience = 5 * time.Second

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("never: " + what)
		}
	}
}

// A fakeWireGuard is a UDP socket on loopback.
type fakeWireGuard struct{ *net.UDPConn }

func newWireGuard(t *testing.T) fakeWireGuard {
	w := fakeWireGuard{must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, 0))))}
	t.Cleanup(func() { w.Close() })
	return w
}

func (w fakeWireGuard) send(datagram []byte, to netip.AddrPort) {
	must(w.WriteToUDPAddrPort(datagram, to))
}

func (w fakeWireGuard) expect(t *testing.T, want []byte) netip.AddrPort {
	t.Helper()
	room := newRecord()
	w.SetReadDeadline(time.Now().Add(patience))
	n, from, err := w.ReadFromUDPAddrPort(room)
	if err != nil || !bytes.Equal(room[:n], want) {
		t.Fatalf("got %d bytes of type %d (%v), want %d of type %d", n, room[0], err, len(want), want[0])
	}
	return from
}

func message(kind byte, size int) []byte { return bytes.Repeat([]byte{kind}, size) }

var initiation, response, data = message(1, 148), message(2, 92), message(dataMessage, 1400)

type rig struct {
	identity  string
	server    *Server
	client    *Client
	near, far fakeWireGuard
	address   netip.AddrPort // the server's
	endpoint  netip.AddrPort // the client's, as the server's WireGuard has it
}

// connected returns a pair whose handshake is through.
func connected(t *testing.T) *rig {
	r := &rig{identity: NewIdentity(), near: newWireGuard(t), far: newWireGuard(t)}
	r.server = must(Listen(0, r.identity, addrPort(r.far.LocalAddr()).Port()))
	t.Cleanup(func() { r.server.Close() })
	r.address = netip.AddrPortFrom(loopback, r.server.Port())
	r.client = must(Dial(r.address, Pin(r.identity), 0))
	t.Cleanup(r.client.Close)
	r.shakeHands(t)
	return r
}

func (r *rig) shakeHands(t *testing.T) {
	t.Helper()
	r.near.send(initiation, r.client.Local())
	r.endpoint = r.far.expect(t, initiation)
	r.far.send(response, r.endpoint)
	r.near.expect(t, response)
}

func (r *rig) exchange(t *testing.T) {
	t.Helper()
	r.near.send(data, r.client.Local())
	r.far.expect(t, data)
	r.far.send(data, r.endpoint)
	r.near.expect(t, data)
}

func TestBothEndsNameTheConnectionBehindAnEndpoint(t *testing.T) {
	r := connected(t)
	r.exchange(t)
	near, far := r.client.Connections()[0], r.server.Connections()[0]
	if near.Endpoint != r.client.Local() || far.Endpoint != r.endpoint || near.Local != far.Remote || near.Remote != r.address {
		t.Errorf("the client has %+v, and the server %+v", near, far)
	}
	if _, err := Listen(r.server.Port(), r.identity, 1); err == nil {
		t.Error("a port that is taken was taken again")
	}
}

func TestAnotherKeyIsRefused(t *testing.T) {
	r := connected(t)
	c := must(Dial(r.address, Pin(NewIdentity()), 0))
	defer c.Close()
	eventually(t, "the client refuses", func() bool { return errors.Is(c.Err(), ErrWrongServer) })
}

func TestTheClientComesBackAfterARestart(t *testing.T) {
	r := connected(t)
	r.server.Close()
	eventually(t, "the client notices", func() bool { return r.client.Err() != nil })
	r.server = must(Listen(r.address.Port(), r.identity, addrPort(r.far.LocalAddr()).Port()))
	r.shakeHands(t)
	r.exchange(t)
}
