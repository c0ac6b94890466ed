package carrier

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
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

func TestTheFenceStopsDataAndPassesHandshakes(t *testing.T) {
	r := connected(t)
	strays := make(chan struct{}, 1)
	old := r.client.Connections()[0]
	old.Local = netip.AddrPortFrom(loopback, 1)
	r.client.Fence([]Connection{old}, func() { strays <- struct{}{} })
	r.near.send(data, r.client.Local())
	r.shakeHands(t)
	<-strays
	r.client.Fence(r.client.Connections(), func() { t.Error("an admitted connection has a stray") })
	r.exchange(t)
}

func wantClosed(t *testing.T, conn net.Conn, what string) {
	t.Helper()
	conn.SetReadDeadline(time.Now().Add(handshakeTime / 2))
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("%s is still open", what)
	}
}

func TestStrangersMakeWayForEachOtherAndNotMembers(t *testing.T) {
	r := connected(t)
	var strangers []net.Conn
	for range 2 * mostStrangersOfSource {
		strangers = append(strangers, must(net.Dial("tcp", r.address.String())))
		defer strangers[len(strangers)-1].Close()
	}
	for _, conn := range strangers[:mostStrangersOfSource] {
		wantClosed(t, conn, "an old stranger's connection")
	}
	r.exchange(t)

	// A member that comes from the strangers' own address gets in too.
	r.client = must(Dial(r.address, Pin(r.identity), 0))
	defer r.client.Close()
	first := r.endpoint
	r.shakeHands(t)
	if r.endpoint.Addr() == first.Addr() {
		t.Errorf("WireGuard sees two connections at %v", first.Addr())
	}
}

func TestAStrangerWithACookieMaySendOnlySoMuch(t *testing.T) {
	r := connected(t)
	conn := must(tls.Dial("tcp", r.address.String(), clientConfig(Pin(r.identity))))
	defer conn.Close()
	record := append(binary.BigEndian.AppendUint16(nil, uint16(len(data))), data...)
	must(conn.Write(record))
	r.far.send(message(cookieMessage, 64), r.far.expect(t, data))
	must(conn.Read(newRecord()))
	for range 2 * unansweredBytes / len(record) {
		conn.Write(record)
	}
	wantClosed(t, conn, "the connection")
}

type closer struct{ closed bool }

func (c *closer) Close() error { c.closed = true; return nil }

func TestAFullRoomFavoursTheSourceThatHasFewest(t *testing.T) {
	r := room{most: 3, mostOfSource: 3}
	var guests [4]closer
	for i, from := range []string{"192.0.2.1", "2001:db8::1", "2001:db8::2", "192.0.2.2"} {
		r.enter(&guests[i], sourceOf(netip.MustParseAddr(from)))
	}
	if guests != [4]closer{1: {true}} {
		t.Errorf("closed: %v, want only the second", guests)
	}

	r = room{most: 3, mostOfSource: 3}
	r.enter(&closer{}, sourceOf(loopback))
	r.enter(&closer{}, sourceOf(loopback))
	alone := r.enter(&closer{}, sourceOf(netip.IPv6Loopback()))
	r.callNext()
	select {
	case <-alone:
	default:
		t.Error("a guest that is alone waits behind a crowd")
	}
}

func TestTheBacklogIsATenthOfASecond(t *testing.T) {
	for apart, want := range map[time.Duration]int{time.Millisecond: 100, time.Second: leastBacklog} {
		var b backlog
		var limit int
		for i := range 250 {
			limit = b.limit(time.Unix(1e9, 0).Add(time.Duration(i)*apart), 1000)
		}
		if limit != want*1000 {
			t.Errorf("of records that are %v apart %d bytes may wait, want %d records", apart, limit, want)
		}
	}
}

func TestPinsAreCheckedAndBadIdentitiesRefused(t *testing.T) {
	pin := Pin(NewIdentity())
	for text, want := range map[string]bool{pin: true, pin + "\n": false, pin[4:]: false, Pin("nonsense"): false} {
		if isPin(text) != want {
			t.Errorf("isPin(%q) is not %v", text, want)
		}
	}
	if _, err := Listen(0, "nonsense", 1); err == nil {
		t.Error("a server runs with no identity")
	}
}
