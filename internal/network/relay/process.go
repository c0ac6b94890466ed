// Package relay passes DNS queries on where NAT cannot: from one address family to the other, and off a link.
//
// It runs as a process of its own, so that the work on private queries shares no thread, lock or heap with the clock.
// It reads nothing in them.
package relay

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"syscall"
)

// Name is the command name under which the daemon's program is the relay.
const Name = "pfshaper-dns"

// The relay takes the first free port of these. Only root may have them, so no user can take the queries while it is down.
const firstPort, lastPort = 953, 984

// A Process is a relay that runs.
type Process struct {
	Port uint16

	orders    io.WriteCloser
	resolvers []netip.Addr
	ended     atomic.Bool
}

// Start starts a relay, which ends when this process does.
func Start() (*Process, error) {
	var err error
	for port := uint16(firstPort); port <= lastPort; port++ {
		var sockets []*os.File
		if sockets, err = listen(port); err == nil {
			defer sockets[0].Close()
			defer sockets[1].Close()
			return start(port, sockets)
		}
	}
	return nil, fmt.Errorf("find a port for the relay of DNS: %w", err)
}

func listen(port uint16) ([]*os.File, error) {
	datagrams, err := net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
	if err != nil {
		return nil, err
	}
	defer datagrams.Close()
	streams, err := net.ListenTCP("tcp", &net.TCPAddr{Port: int(port)})
	if err != nil {
		return nil, err
	}
	defer streams.Close()
	udp, err1 := datagrams.File()
	tcp, err2 := streams.File()
	return []*os.File{udp, tcp}, errors.Join(err1, err2)
}

func start(port uint16, sockets []*os.File) (*Process, error) {
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{Name}, Env: []string{}, Dir: "/", ExtraFiles: sockets}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	orders, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the relay of DNS: %w", err)
	}
	p := &Process{Port: port, orders: orders}
	go func() {
		_ = cmd.Wait() // however it has ended, the keeper starts another
		p.ended.Store(true)
	}()
	return p, nil
}

// Runs reports whether there is a relay.
func (p *Process) Runs() bool { return p != nil && !p.ended.Load() }

// Aim says where queries go.
func (p *Process) Aim(resolvers []netip.Addr) error {
	if slices.Equal(resolvers, p.resolvers) {
		return nil
	}
	p.resolvers = resolvers
	return json.NewEncoder(p.orders).Encode(resolvers)
}

// Stop ends the relay, if there is one.
func (p *Process) Stop() {
	if p != nil {
		p.orders.Close()
	}
}

// Main is the relay's process. It returns when the daemon has gone.
func Main() error {
	_ = os.WriteFile("/proc/self/comm", []byte(Name), 0) // only for the lists of processes
	datagrams, err1 := net.FilePacketConn(os.NewFile(3, "udp"))
	streams, err2 := net.FileListener(os.NewFile(4, "tcp"))
	if err := errors.Join(err1, err2); err != nil {
		return fmt.Errorf("only pfshaperd starts this: %w", err)
	}
	s := newServer()
	go s.serveDatagrams(datagrams.(*net.UDPConn))
	go s.serveStreams(streams)
	for orders := json.NewDecoder(os.Stdin); ; {
		var resolvers []netip.Addr
		if orders.Decode(&resolvers) != nil {
			return nil
		}
		var targets []netip.AddrPort
		for _, a := range resolvers {
			targets = append(targets, netip.AddrPortFrom(a, 53))
		}
		s.resolvers.Store(&targets)
	}
}
