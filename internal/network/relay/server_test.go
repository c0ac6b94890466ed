package relay

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func exchange(t *testing.T, network, address, query string) string {
	conn := must(net.Dial(network, address))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	must(io.WriteString(conn, query))
	answer := make([]byte, len(query))
	if _, err := io.ReadFull(conn, answer); err != nil {
		t.Fatal(err)
	}
	return string(answer)
}

func TestQueriesReachTheFirstResolverThatIsThere(t *testing.T) {
	local := net.IPv4(127, 0, 0, 1)
	echo, echoes := must(net.ListenUDP("udp", &net.UDPAddr{IP: local})), must(net.Listen("tcp", "127.0.0.1:0"))
	datagrams, streams := must(net.ListenUDP("udp", &net.UDPAddr{IP: local})), must(net.Listen("tcp", "127.0.0.1:0"))
	for _, socket := range []io.Closer{echo, echoes, datagrams, streams} {
		defer socket.Close()
	}
	go func() {
		buffer := make([]byte, 100)
		n, from, _ := echo.ReadFrom(buffer)
		_, _ = echo.WriteTo(buffer[:n], from)
		if conn, err := echoes.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
		}
	}()
	s := newServer()
	go s.serveDatagrams(datagrams)
	go s.serveStreams(streams)

	if got := exchange(t, "udp", datagrams.LocalAddr().String(), "id\x01\x00"); got != "id\x81\x05" {
		t.Errorf("with no resolver the answer is %q, want a refusal", got)
	}
	// Each port is closed for the other protocol.
	udp, tcp := netip.MustParseAddrPort(echo.LocalAddr().String()), netip.MustParseAddrPort(echoes.Addr().String())
	s.resolvers.Store(&[]netip.AddrPort{tcp, udp})
	byDatagram := exchange(t, "udp", datagrams.LocalAddr().String(), "first")
	s.resolvers.Store(&[]netip.AddrPort{udp, tcp})
	if byStream := exchange(t, "tcp", streams.Addr().String(), "second"); byDatagram != "first" || byStream != "second" {
		t.Errorf("the answers are %q and %q", byDatagram, byStream)
	}
}
