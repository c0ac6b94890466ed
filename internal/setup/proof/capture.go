package proof

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
)

const (
	// The probes are so few and small that they fit a stream at standby, and start no hold.
	probesPerPhase = 4
	// WireGuard's data messages have this type, and its keepalives are the empty ones.
	dataMessage, keepaliveSize = 4, 32
	udpHeader                  = 8
)

// A Tunnel says where to look.
type Tunnel struct {
	Uplink   int            // the index of the device that carries the encrypted packets
	Endpoint netip.AddrPort // the far end, outside the tunnel
	Port     uint16         // this end's UDP port
	TLS      bool           // the tunnel is in a TCP connection to Endpoint instead
	Gateway  netip.Addr     // the far end's IPv4 address inside
}

// Capture watches the uplink for a while, and pings the far end through the tunnel in every other phase.
func Capture(ctx context.Context, t Tunnel, length time.Duration) (Sample, error) {
	pinger, err := icmp.ListenPacket("ip4:icmp", "0.0.0.0")
	if err != nil {
		return Sample{}, fmt.Errorf("open a socket for probes: %w", err)
	}
	defer pinger.Close()
	tap, err := openTap(t.Uplink)
	if err != nil {
		return Sample{}, fmt.Errorf("capture on the uplink: %w", err)
	}
	defer unix.Close(tap)

	// Each goroutine writes fields of the sample that the others leave alone.
	sample, start := Sample{Seconds: length.Seconds()}, time.Now()
	var group errgroup.Group
	group.Go(func() error { return t.record(ctx, tap, &sample, start, length) })
	group.Go(func() error { t.probe(ctx, pinger, start, length); return nil })
	group.Go(func() error { sample.Answers = t.countAnswers(pinger, start.Add(length)); return nil })
	stop := context.AfterFunc(ctx, func() { pinger.Close() })
	defer stop()
	err = group.Wait()
	return sample, errors.Join(err, ctx.Err())
}

// openTap returns a socket that gets each packet from its IP header on, with the kernel's time.
func openTap(ifindex int) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) // a container may have to do with less
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 100_000}),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: afpacket.NetworkOrder(unix.ETH_P_ALL), Ifindex: ifindex}))
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (t Tunnel) record(ctx context.Context, tap int, sample *Sample, start time.Time, length time.Duration) error {
	head, control := make([]byte, 128), make([]byte, unix.CmsgSpace(16))
	for ctx.Err() == nil {
		n, _, _, _, err := unix.Recvmsg(tap, head, control, 0)
		switch {
		case errors.Is(err, unix.EAGAIN) && time.Since(start) >= length:
			return nil
		case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return fmt.Errorf("capture on the uplink: %w", err)
		}
		stamp := control[unix.CmsgLen(0):]
		at := time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
		phase := max(0, int(at.Sub(start)*Phases/length))
		if phase >= Phases {
			return nil
		}
		switch size, outgoing := t.classify(head[:n]); {
		case size > 0 && outgoing:
			sample.Out[phase] = append(sample.Out[phase], size)
		case size > 0:
			sample.In[phase] = append(sample.In[phase], size)
		}
	}
	return nil
}

// classify returns the IP length of one of the tunnel's data packets, and 0 for anything else.
func (t Tunnel) classify(head []byte) (size int, outgoing bool) {
	first := layers.LayerTypeIPv4
	if t.Endpoint.Addr().Is6() {
		first = layers.LayerTypeIPv6
	}
	packet := gopacket.NewPacket(head, first, gopacket.NoCopy)
	ip := packet.NetworkLayer()
	if tcp, ok := packet.TransportLayer().(*layers.TCP); ok && t.TLS {
		return t.classifySegment(ip, tcp)
	}
	if ip == nil || len(ip.LayerPayload()) <= udpHeader || !carriesUDP(ip) {
		return 0, false
	}
	// The header is read here because the library gives up on the first fragment of a datagram.
	udp := ip.LayerPayload()
	end := func(address gopacket.Endpoint, port []byte) netip.AddrPort {
		a, _ := netip.AddrFromSlice(address.Raw())
		return netip.AddrPortFrom(a, binary.BigEndian.Uint16(port))
	}
	src, dst := end(ip.NetworkFlow().Src(), udp), end(ip.NetworkFlow().Dst(), udp[2:])
	outgoing = dst == t.Endpoint && src.Port() == t.Port
	length := int(binary.BigEndian.Uint16(udp[4:]))
	if !outgoing && (src != t.Endpoint || dst.Port() != t.Port) || udp[udpHeader] != dataMessage || length <= udpHeader+keepaliveSize {
		return 0, false
	}
	return len(ip.LayerContents()) + length, outgoing
}

// classifySegment leaves out the segments that are too short for a frame: acknowledgements, and WireGuard's own messages.
func (t Tunnel) classifySegment(ip gopacket.NetworkLayer, tcp *layers.TCP) (size int, outgoing bool) {
	const longestUpkeep = 200
	is := func(address gopacket.Endpoint, port layers.TCPPort) bool {
		a, _ := netip.AddrFromSlice(address.Raw())
		return netip.AddrPortFrom(a, uint16(port)) == t.Endpoint
	}
	switch ip := ip.(type) {
	case *layers.IPv4:
		size = int(ip.Length)
	case *layers.IPv6:
		size = len(ip.Contents) + int(ip.Length)
	}
	outgoing = is(ip.NetworkFlow().Dst(), tcp.DstPort)
	if !outgoing && !is(ip.NetworkFlow().Src(), tcp.SrcPort) || size-len(ip.LayerContents())-len(tcp.Contents) <= longestUpkeep {
		return 0, false
	}
	return size, outgoing
}

func carriesUDP(ip gopacket.NetworkLayer) bool {
	if v4, ok := ip.(*layers.IPv4); ok {
		return v4.Protocol == layers.IPProtocolUDP && v4.FragOffset == 0
	}
	v6, ok := ip.(*layers.IPv6)
	return ok && v6.NextHeader == layers.IPProtocolUDP
}

// probe sends pings of several sizes, which a direction without cover cannot help showing.
func (t Tunnel) probe(ctx context.Context, pinger *icmp.PacketConn, start time.Time, length time.Duration) {
	for step := range Phases * probesPerPhase {
		if step/probesPerPhase%2 == 0 {
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(start.Add(length * time.Duration(step) / (Phases * probesPerPhase)))):
		}
		echo := &icmp.Echo{ID: os.Getpid() & 0xffff, Seq: step, Data: make([]byte, 32*(step%probesPerPhase))}
		message, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: echo}).Marshal(nil) // an echo always has a wire form
		_, _ = pinger.WriteTo(message, &net.IPAddr{IP: t.Gateway.AsSlice()})            // a probe that is refused shows as no answer
	}
}

func (t Tunnel) countAnswers(pinger *icmp.PacketConn, end time.Time) (answers int) {
	_ = pinger.SetReadDeadline(end) // it fails only on a closed socket, as the read then does
	buffer := make([]byte, 256)
	for {
		n, from, err := pinger.ReadFrom(buffer)
		if err != nil {
			return answers
		}
		if n > 0 && ipv4.ICMPType(buffer[0]) == ipv4.ICMPTypeEchoReply && from.String() == t.Gateway.String() {
			answers++
		}
	}
}
