package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/tuntest"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

// A client is a simulated far end of a gateway: a wireguard-go device with no interface, and the daemon's own code for
// pairing. It sends small dummies, and notes when the gateway's frames arrive.
type client struct {
	key   wgtypes.Key
	inner netip.Addr

	plan   atomic.Pointer[policy.Plan] // changing it is like a reload
	asleep atomic.Bool                 // it neither sends nor hears, like a laptop with its lid closed

	joined, left time.Time // these belong to the goroutine that runs the part

	mu       sync.Mutex
	arrivals []arrival
}

type arrival struct {
	at   time.Time
	size int
}

// clientPlan returns the plan of a client with some more settings.
func clientPlan(settings string) (*policy.Plan, error) {
	config, err := policy.Parse("a client", []byte("pair = true\nfollow = false\nrate = '3mbit'\n"+settings))
	if err != nil {
		return nil, err
	}
	return config.Plan(policy.Facts{
		Iface: "wg0", Link: policy.WireGuard, MTU: device.DefaultMTU, Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/16")},
		Peers: []policy.Peer{{PublicKey: "gateway", AllowedIPs: []netip.Prefix{netip.PrefixFrom(gatewayInner, 32)}}},
	})
}

// run connects to the gateway, and sends a frame in each period until the context ends.
func (c *client) run(ctx context.Context, h *netlab.Host, gateway wgtypes.Key, period time.Duration) error {
	socket, err := h.UDP(netlab.At(netlab.Far4, 0))
	if err != nil {
		return err
	}
	inside := tuntest.NewChannelTUN()
	wg := device.NewDevice(inside.TUN(), clientBind{socket, &c.asleep}, device.NewLogger(device.LogLevelSilent, ""))
	defer wg.Close()
	if err := wg.IpcSet(fmt.Sprintf("private_key=%x\npublic_key=%x\nendpoint=%v\nallowed_ip=%v/32\n",
		c.key[:], gateway[:], netlab.At(netlab.Near4, netlab.TunnelPort), gatewayInner)); err != nil {
		return err
	}
	if err := wg.Up(); err != nil {
		return err
	}
	members, stamper := []*rate.Member{rate.NewMember(rand.Uint64(), 0)}, cover.NewStamper(rand.Uint32())
	var plan *policy.Plan
	var ends *rate.Group
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	var toSend chan []byte // nil while there is no frame
	var frame []byte
	for {
		select {
		case <-ctx.Done():
			return nil
		case packet := <-inside.Inbound:
			c.hear(members[0], packet)
		case toSend <- frame:
			toSend = nil
		case <-ticker.C:
			if c.asleep.Load() {
				ticker.Stop()
				continue
			}
			if latest := c.plan.Load(); latest != plan {
				plan, ends = latest, rate.New(latest, members)
			}
			now := rt.Now()
			if _, err := ends.Step(now, rate.Input{}, func(int) rate.Observation { return rate.Observation{Present: true} }); err != nil {
				return err
			}
			frame, toSend = make([]byte, pairing.MinFrame), inside.Outbound
			body := frame[cover.PutIPHeader(frame, c.inner, gatewayInner, len(frame)):]
			cover.PutCover(body, true, float64(2*time.Second))
			cover.Offer(body)
			if s := &ends.Status[0]; s.Pair.Version > 1 {
				stamper.Post(s.Message)
				stamper.Stamp(body, now)
			}
		}
	}
}

func (c *client) hear(member *rate.Member, packet []byte) {
	body, _ := cover.Body(packet)
	if h, ok := cover.ParseHeader(body); ok {
		member.Hear(rt.Now(), pairing.Frame{Version: h.Version, Offers: h.Offers, Seq: h.Count, SentUS: h.SentUS, Size: len(packet), Message: h.Message})
		c.mu.Lock()
		defer c.mu.Unlock()
		c.arrivals = append(c.arrivals, arrival{time.Now(), len(packet)})
	}
}

// rate returns the bit/s between the first and the last frame that arrived in a span, or 0 without two.
func (c *client) rate(from, to time.Time) float64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	var first, last time.Time
	var bytes int
	for _, a := range c.arrivals {
		switch {
		case a.at.Before(from) || a.at.After(to):
		case first.IsZero():
			first = a.at
		default:
			last, bytes = a.at, bytes+a.size
		}
	}
	if bytes == 0 {
		return 0
	}
	return 8 * float64(bytes) / last.Sub(first).Seconds()
}

// A clientBind is one socket that takes a datagram at a time. wireguard-go's own would hold 16 MiB of buffers for each client.
type clientBind struct {
	socket *net.UDPConn
	asleep *atomic.Bool
}

func (b clientBind) Open(uint16) ([]conn.ReceiveFunc, uint16, error) {
	return []conn.ReceiveFunc{b.receive}, uint16(b.socket.LocalAddr().(*net.UDPAddr).Port), b.socket.SetReadDeadline(time.Time{})
}

func (b clientBind) receive(packets [][]byte, sizes []int, from []conn.Endpoint) (int, error) {
	n, source, err := b.socket.ReadFromUDPAddrPort(packets[0])
	if os.IsTimeout(err) {
		return 0, net.ErrClosed
	}
	if err != nil || b.asleep.Load() {
		return 0, err
	}
	sizes[0], from[0] = n, &conn.StdNetEndpoint{AddrPort: source}
	return 1, nil
}

func (b clientBind) Send(packets [][]byte, to conn.Endpoint) error {
	for _, packet := range packets {
		if b.asleep.Load() {
			break
		}
		if _, err := b.socket.WriteToUDPAddrPort(packet, to.(*conn.StdNetEndpoint).AddrPort); err != nil {
			return err
		}
	}
	return nil
}

// Close only stops the receiver, since wireguard-go closes a bind before it opens it. The lab closes the socket.
func (b clientBind) Close() error       { return b.socket.SetReadDeadline(time.Now()) }
func (clientBind) SetMark(uint32) error { return nil }
func (clientBind) BatchSize() int       { return 1 }

func (clientBind) ParseEndpoint(s string) (conn.Endpoint, error) {
	address, err := netip.ParseAddrPort(s)
	return &conn.StdNetEndpoint{AddrPort: address}, err
}
