package network

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

// partingTime is how long a member's session lasts after a request that ends it, so that the answer gets out.
const partingTime = 400 * time.Millisecond

// A reception is the keeper's part on a server: the desk, and the fallback ports.
type reception struct {
	desk *net.UDPConn
	// calmUntil is when a change that the desk has made to the record takes effect, in nanoseconds of the date.
	calmUntil atomic.Int64
	departed  []string // the members that have said goodbye

	tls *carrier.Server
	// udp only keeps other programs off the port, whose packets the firewall turns to WireGuard's.
	udp    *net.UDPConn
	opened *record.Record // for which those two were tried
	taken  []string       // the protocols in which another program has the port
}

// FallbacksOf returns what a server's invitations say of its fallbacks.
func FallbacksOf(s *record.Server) (f invitation.Fallbacks) {
	if s.Fallback == nil {
		return f
	}
	f.UDP = s.Fallback.UDP
	if s.Fallback.TLS {
		f.TLSPin = carrier.Pin(s.Fallback.Identity)
	}
	return f
}

// openFallbacks tries the ports once for each choice of them. A web server that restarts must find its port again.
func (r *reception) openFallbacks(next *record.Record) {
	s := next.Server
	if last := r.opened; last != nil && last.Server.Port == s.Port && FallbacksOf(last.Server) == FallbacksOf(s) {
		return
	}
	r.closeFallbacks()
	r.opened = next
	if s.Fallback != nil && s.Fallback.UDP {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: invitation.FallbackPort})
		r.udp = conn
		r.noteTaken("UDP", err)
	}
	if s.Fallback != nil && s.Fallback.TLS {
		server, err := carrier.Listen(invitation.FallbackPort, s.Fallback.Identity, s.Port)
		r.tls = server
		r.noteTaken("TCP", err)
	}
}

func (r *reception) noteTaken(protocol string, err error) {
	if err != nil {
		r.taken = append(r.taken, protocol)
	}
}

func (r *reception) closeFallbacks() {
	if r.udp != nil {
		r.udp.Close()
	}
	if r.tls != nil {
		r.tls.Close()
	}
	r.udp, r.tls, r.taken = nil, nil, nil
}

func (r *reception) close() {
	r.closeFallbacks()
	if r.desk != nil {
		r.desk.Close()
	}
}

func (r *reception) report(view *View) {
	if r.udp != nil {
		view.Fallbacks = append(view.Fallbacks, status.ByFallback)
	}
	if r.tls != nil {
		view.Fallbacks = append(view.Fallbacks, status.ByTLS)
	}
	for _, protocol := range r.taken {
		view.Warnings = append(view.Warnings,
			status.Warnf("another program has %s port %d, so clients on strict networks cannot use it", protocol, invitation.FallbackPort).
				Remedyf("'sudo pfshaper setup' leaves it to that program"))
	}
}

// openDesk binds the tunnel's address, whether or not the device has that yet.
func (k *Keeper) openDesk(ctx context.Context) error {
	if k.reception.desk != nil {
		return nil
	}
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		trouble := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
		return errors.Join(trouble, err)
	}}
	conn, err := config.ListenPacket(ctx, "udp4", netip.AddrPortFrom(invitation.Gateway(k.Record.Server.Subnets[0]), desk.Port).String())
	if err != nil {
		return err
	}
	k.reception.desk = conn.(*net.UDPConn)
	go desk.Serve(k.reception.desk, k.serveMember)
	return nil
}

// serveMember runs on the desk's goroutine.
func (k *Keeper) serveMember(from netip.Addr, request desk.Request) (answer desk.Answer, done bool) {
	r := k.View().Record
	i := memberAt(r.Server, from)
	if i < 0 {
		return answer, false
	}
	m := r.Server.Members[i]
	answer.Fallbacks = FallbacksOf(r.Server)
	if request.Goodbye {
		time.AfterFunc(partingTime, func() { k.post(func() { k.reception.departed = append(k.reception.departed, m.PublicKey) }) })
		return answer, true
	}
	granted, err := grant(r.Server, m, request)
	if err == nil && (granted.PublicKey != m.PublicKey || granted.Box != m.Box) {
		k.reception.calmUntil.Store(time.Now().Add(partingTime).UnixNano())
		err = record.Store{}.ChangeFrom(r, func(latest *record.Record) { latest.Server.Members[i] = granted })
		time.AfterFunc(partingTime, k.poke)
	}
	if err != nil {
		answer.Error = err.Error()
	}
	return answer, !errors.Is(err, record.ErrBusy)
}

func memberAt(s *record.Server, a netip.Addr) int {
	return slices.IndexFunc(s.Members, func(m record.Member) bool { return m.Host != 0 && record.HostIn(s.Subnets[0], m.Host) == a })
}

// grant returns a member as its request makes it.
func grant(s *record.Server, m record.Member, request desk.Request) (record.Member, error) {
	if request.Box && len(m.AllowedIPs) > 0 {
		return m, errors.New("this member's addresses were set by hand, so it cannot be a box; invite it under another name")
	}
	m.Box = m.Box || request.Box
	if request.Key == "" || request.Key == m.PublicKey {
		return m, nil
	}
	key, err := wgtypes.ParseKey(request.Key)
	switch {
	case m.Lapses.IsZero():
		return m, errors.New("the invitation has been used")
	case err != nil || key == wgtypes.Key{} || s.HasKey(key.String()):
		return m, errors.New("that key cannot be used")
	}
	m.PublicKey, m.Lapses = key.String(), time.Time{}
	return m, nil
}
