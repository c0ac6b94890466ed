package loader

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A Fence lets a WireGuard device's data messages go only to the endpoints that it has been given.
//
// WireGuard chooses a packet's peer after the gate has chosen its flow, and does not tell when its peers change.
// So only the encrypted packet shows for certain where it goes. Handshakes and keepalives pass.
//
// The fence is a firewall table that belongs to a socket. No other program can change it, and it ends with this
// process, after which the gate blocks and the rescue ports must reach any peer.
type Fence struct {
	conn     *nftables.Conn
	table    *nftables.Table
	port     uint16
	sets     map[bool]*nftables.Set // by whether they hold IPv4
	admitted map[netip.AddrPort]bool
	log      *netlink.Conn // nil if the kernel cannot tell of strays

	fragments map[bool]*nftables.Set // keyed as sets is; nil if the kernel cannot note them
}

const (
	// fencePrefix differs from guardPrefix, so that the table is never taken for a guard's.
	fencePrefix = "pfshaper/"
	// straysPerSecond bounds how often the kernel tells of packets for an endpoint that is not admitted.
	straysPerSecond = 10
	// endpointsPerMessage keeps a change within the size of a netlink attribute.
	endpointsPerMessage = 512

	// The offsets of the ports in a UDP header.
	sourcePort, destinationPort = 0, 2
)

// OpenFence fences in the WireGuard device that sends from a port, and admits some endpoints.
// Another goroutine calls stray soon after a packet for any other, so that a peer which has moved is soon found.
func OpenFence(iface string, port uint16, endpoints []netip.AddrPort, stray func()) (*Fence, error) {
	f := &Fence{
		table: &nftables.Table{Family: nftables.TableFamilyINet, Name: fencePrefix + iface},
		port:  port, sets: map[bool]*nftables.Set{}, admitted: map[netip.AddrPort]bool{}, log: listenToLog(port, stray),
	}
	if err := f.open(endpoints); err != nil {
		f.Close()
		return nil, fmt.Errorf("set the firewall rule that keeps %s to its known peers, which needs a kernel with nftables: %w", iface, err)
	}
	f.watchFragments(iface)
	return f, nil
}

func (f *Fence) open(endpoints []netip.AddrPort) (err error) {
	f.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(f.addOwnedTable))
	if err != nil {
		return err
	}
	for is4, ip := range ipLayouts {
		key := nftables.MustConcatSetType(ip.address, nftables.TypeInetService)
		f.sets[is4] = &nftables.Set{Table: f.table, Name: ip.address.Name, KeyType: key}
		if err := f.conn.AddSet(f.sets[is4], nil); err != nil {
			return err
		}
	}
	if err := errors.Join(f.conn.Flush(), f.Admit(endpoints)); err != nil {
		return err
	}
	f.addChain(f.log != nil)
	err = f.conn.Flush()
	if err != nil && f.log != nil { // this kernel's firewall cannot log, so strays wait for the next look
		f.addChain(false)
		err = f.conn.Flush()
	}
	return err
}

// addOwnedTable creates the table with the flag that ties it to a socket, which the library cannot set.
func (f *Fence) addOwnedTable(socket *netlink.Conn) error {
	const ownerFlag = 2
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(f.table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: []byte{0, 0, 0, ownerFlag}},
	})
	if err != nil {
		return err
	}
	edge := func(kind netlink.HeaderType) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request}, Data: netfilterHeader(0, unix.NFNL_SUBSYS_NFTABLES)}
	}
	create := netlink.Message{
		Header: netlink.Header{
			Type:  unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE,
			Flags: netlink.Request | netlink.Acknowledge | netlink.Create | netlink.Excl,
		},
		Data: append(netfilterHeader(unix.NFPROTO_INET, 0), attributes...),
	}
	_, err = socket.SendMessages([]netlink.Message{edge(unix.NFNL_MSG_BATCH_BEGIN), create, edge(unix.NFNL_MSG_BATCH_END)})
	if err == nil {
		_, err = socket.Receive()
	}
	if err != nil {
		socket.Close()
	}
	return err
}

func netfilterHeader(family byte, resource uint16) []byte {
	return append([]byte{family, unix.NFNETLINK_V0}, bigEndian(resource)...)
}

func (f *Fence) addChain(log bool) {
	// It runs before any address is translated, so it sees the endpoints as WireGuard has them.
	chain := f.conn.AddChain(&nftables.Chain{
		Name: "fence", Table: f.table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookOutput, Priority: nftables.ChainPriorityRaw,
	})
	ours := fromPort(unix.IPPROTO_UDP, f.port)
	addRule(f.conn, chain, ours, f.toAdmitted(true), accept)
	addRule(f.conn, chain, ours, f.toAdmitted(false), accept)
	if log {
		limit := &expr.Limit{Type: expr.LimitTypePkts, Rate: straysPerSecond, Unit: expr.LimitTimeSecond, Burst: straysPerSecond}
		addRule(f.conn, chain, ours, clause{limit, &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: f.port}})
	}
	const udpLength, udpHeader, dataMessage, keepaliveBytes = 4, 8, 4, 32
	isData := equal(transport(udpHeader, 4), []byte{dataMessage, 0, 0, 0})
	notEmpty := compare(transport(udpLength, 2), expr.CmpOpGt, bigEndian(udpHeader+keepaliveBytes))
	addRule(f.conn, chain, ours, isData, notEmpty, drop)
}

// An ipLayout says where one family's header has its fields.
type ipLayout struct {
	family                           byte
	address                          nftables.SetDatatype
	source, destination, lengthField uint32
	uncounted                        int // the bytes that the length leaves out
}

// ipLayouts is keyed by whether the family is IPv4.
var ipLayouts = map[bool]ipLayout{
	true:  {family: unix.NFPROTO_IPV4, address: nftables.TypeIPAddr, source: 12, destination: 16, lengthField: 2},
	false: {family: unix.NFPROTO_IPV6, address: nftables.TypeIP6Addr, source: 8, destination: 24, lengthField: 4, uncounted: 40},
}

func isFamily(is4 bool) clause {
	return equal(meta(expr.MetaKeyNFPROTO), []byte{ipLayouts[is4].family})
}

// toAdmitted looks up a packet's destination and port.
func (f *Fence) toAdmitted(is4 bool) clause {
	return append(isFamily(is4), f.isAdmitted(is4, ipLayouts[is4].destination, destinationPort)...)
}

// isAdmitted looks up the address and the port at two offsets. It leaves them in the first registers, side by side.
func (f *Fence) isAdmitted(is4 bool, address, port uint32) clause {
	length := ipLayouts[is4].address.Bytes
	return clause{
		&expr.Payload{DestRegister: unix.NFT_REG32_00, Base: expr.PayloadBaseNetworkHeader, Offset: address, Len: length},
		&expr.Payload{DestRegister: unix.NFT_REG32_00 + length/4, Base: expr.PayloadBaseTransportHeader, Offset: port, Len: 2},
		&expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: f.sets[is4].Name, SetID: f.sets[is4].ID},
	}
}

// Admit replaces the endpoints that data may go to. It costs nothing if they are the same.
func (f *Fence) Admit(endpoints []netip.AddrPort) error {
	wanted := make(map[netip.AddrPort]bool, len(endpoints))
	var added, removed []netip.AddrPort
	for _, e := range endpoints {
		e = netip.AddrPortFrom(e.Addr().Unmap().WithZone(""), e.Port())
		if e.IsValid() && !wanted[e] && !f.admitted[e] {
			added = append(added, e)
		}
		wanted[e] = true
	}
	for e := range f.admitted {
		if !wanted[e] {
			removed = append(removed, e)
		}
	}
	if err := errors.Join(f.change(removed, false), f.change(added, true)); err != nil {
		return fmt.Errorf("tell the firewall of the peers' endpoints: %w", err)
	}
	return nil
}

// change adds endpoints to the sets, or removes them.
func (f *Fence) change(endpoints []netip.AddrPort, admit bool) error {
	apply := f.conn.SetDeleteElements
	if admit {
		apply = f.conn.SetAddElements
	}
	for some := range slices.Chunk(endpoints, endpointsPerMessage) {
		elements := map[bool][]nftables.SetElement{}
		for _, e := range some {
			key := slices.Concat(e.Addr().AsSlice(), bigEndian(e.Port()), []byte{0, 0})
			elements[e.Addr().Is4()] = append(elements[e.Addr().Is4()], nftables.SetElement{Key: key})
		}
		var err error
		for is4, list := range elements {
			err = errors.Join(err, apply(f.sets[is4], list))
		}
		if err := errors.Join(err, f.conn.Flush()); err != nil {
			return err
		}
		for _, e := range some {
			if admit {
				f.admitted[e] = true
			} else {
				delete(f.admitted, e)
			}
		}
	}
	return nil
}

// Close removes the fence.
func (f *Fence) Close() {
	if f.conn != nil {
		// A child process that is being started holds the socket for a moment, and would hold the table with it.
		f.conn.DelTable(f.table)
		_ = f.conn.Flush()
		_ = f.conn.CloseLasting()
	}
	if f.log != nil {
		f.log.Close()
	}
}

// listenToLog calls heard whenever the firewall logs a packet to a group. It returns nil if that cannot be had.
func listenToLog(group uint16, heard func()) *netlink.Conn {
	const configure, command, bind, mode, noPacket = 1, 1, 1, 2, 1
	const threshold = 5 // the number of packets that the kernel saves up
	socket, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil
	}
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: command, Data: []byte{bind}},
		{Type: mode, Data: []byte{0, 0, 0, 0, noPacket, 0}},
		{Type: threshold, Data: []byte{0, 0, 0, 1}},
	})
	if err == nil {
		_, err = socket.Execute(netlink.Message{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_ULOG<<8 | configure, Flags: netlink.Request | netlink.Acknowledge},
			Data:   append(netfilterHeader(unix.AF_UNSPEC, group), attributes...),
		})
	}
	if err != nil {
		socket.Close()
		return nil
	}
	go func() {
		for {
			if _, err := socket.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			heard()
		}
	}()
	return socket
}
