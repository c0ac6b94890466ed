package loader

import (
	"errors"
	"fmt"
	"hash/fnv"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/linux/xsk"
	"pfshaper/internal/wire"
)

// A helper is a veth pair. The gate sends packets into the outer end, which has no offloads, so the
// kernel segments and checksums them there; XDP on the inner end hands them to the daemon. What the
// daemon sends on the inner end arrives at the outer end's ingress, and goes on into the tunnel.
// Packets in bulk are sent into the inner end, where a filter copies them; the outer end drops them.
// Without AF_XDP that filter copies what is sent into the outer end too, and XDP drops it.
type helper struct {
	outer, inner    int
	mtu             int
	collect, inject ebpf.ProgramID // the programs on the inner end's XDP hook and on the outer end's ingress
	sockets         *ebpf.Map      // nil without AF_XDP
}

// useAFXDP reports whether the daemon is to use AF_XDP. PFSHAPER_AF_PACKET=1 has it do without.
func useAFXDP() bool {
	return os.Getenv("PFSHAPER_AF_PACKET") != "1" && xsk.Available()
}

// loadHelper loads the helper's programs. A kernel without AF_XDP cannot make the map of sockets.
func loadHelper(d Device) (*ebpf.Collection, error) {
	spec, err := bpfobj.LoadHelper()
	if err == nil && d.Layer3 {
		err = spec.Variables[bpfobj.HelperVarTunnel].Set(uint32(d.Index))
	}
	if err != nil {
		return nil, err
	}
	if !useAFXDP() {
		spec.Programs[bpfobj.HelperProgPfsCollect] = spec.Programs[bpfobj.HelperProgPfsAbsorb]
		delete(spec.Maps, bpfobj.HelperMapPfsSocket)
	}
	delete(spec.Programs, bpfobj.HelperProgPfsAbsorb)
	return ebpf.NewCollection(spec)
}

// helperMTU leaves room for the tag, VLAN tags and, for the re-timer, a VPN's outer headers.
func helperMTU(d Device) int {
	const tag = 32
	if d.Layer3 {
		return min(d.MTU+wire.MostOverhead, wire.MaxPacket+wire.WireGuardOverIPv6) + tag // a page holds no more
	}
	return d.MTU + tag + 2*wire.VLANTag
}

// helperNames avoids the prefixes that network managers claim.
func helperNames(iface string) (outer, inner string) {
	h := fnv.New64a()
	h.Write([]byte(iface))
	stem := fmt.Sprintf("pfs%011x", h.Sum64()>>20)
	return stem + "a", stem + "b"
}

// helperAlias labels a helper device. Every version reads the interface's name from the last word.
func helperAlias(iface, record string) string {
	return fmt.Sprintf("%s%d %shelper for %s", rundir.HelperAlias, layoutVersion, record, iface)
}

// helperOwner returns the interface that a helper device serves.
func helperOwner(link netlink.Link) (string, bool) {
	words := strings.Fields(link.Attrs().Alias)
	if link.Type() != "veth" || !strings.HasPrefix(link.Attrs().Alias, rundir.HelperAlias) {
		return "", false
	}
	return words[len(words)-1], true
}

func newHelper(d Device) (_ *helper, err error) {
	if err := removeHelper(d.Name); err != nil {
		return nil, err
	}
	outerName, innerName := helperNames(d.Name)
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.NumTxQueues, attrs.NumRxQueues = outerName, helperMTU(d), 1, 1
	attrs.HardwareAddr = net.HardwareAddr{2, 'p', 'f', 's', 0, 1} // or udev would assign one
	pair := netlink.NewVeth(attrs)
	pair.PeerName, pair.PeerHardwareAddr = innerName, net.HardwareAddr{2, 'p', 'f', 's', 0, 2}
	if err := netlink.LinkAdd(pair); err != nil {
		return nil, explain("create the helper veth pair "+outerName, err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, removeHelper(d.Name))
		}
	}()
	outer, err := configureEnd(outerName, d.Name)
	if err != nil {
		return nil, err
	}
	inner, err := configureEnd(innerName, d.Name)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(turnOffloadsOff(outerName, nil), turnOffloadsOff(innerName, bulkOffloads)); err != nil {
		return nil, fmt.Errorf("turn off the offloads of %s: %w", outerName, err)
	}
	h := &helper{outer: outer.Attrs().Index, inner: inner.Attrs().Index, mtu: attrs.MTU}
	if err := h.attachPrograms(d, outer, inner); err != nil {
		return nil, err
	}
	if err := errors.Join(netlink.LinkSetUp(inner), netlink.LinkSetUp(outer)); err != nil {
		h.sockets.Close()
		return nil, fmt.Errorf("bring %s up: %w", outerName, err)
	}
	return h, nil
}

// configureEnd labels one end and keeps the kernel from sending anything of its own there.
func configureEnd(name, iface string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = errors.Join(
			netlink.LinkSetAlias(link, helperAlias(iface, "")),
			netlink.LinkSetARPOff(link),
			netlink.LinkSetMulticastOff(link))
	}
	if err != nil {
		return nil, fmt.Errorf("set up %s: %w", name, err)
	}
	_ = netlink.LinkSetIP6AddrGenMode(link, nl.IN6_ADDR_GEN_MODE_NONE) // fails where there is no IPv6
	return link, nil
}

// offloads are those that would leave a packet unfinished. Without scatter-gather too, the kernel
// copies and sums each segment in one pass.
var offloads = regexp.MustCompile(`^tx-(checksum|scatter-gather|gso-|.*-segmentation$)`)

// bulkOffloads are those that internal/datapath/offload stands in for.
var bulkOffloads = []string{"tx-checksum-ip-generic", "tx-scatter-gather", "tx-scatter-gather-fraglist",
	"tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-udp-segmentation"}

// turnOffloadsOff leaves VLAN offload on: a tag that the kernel holds beside the frame must stay
// there, since it would be inserted into our own tag. The gate has copied it.
func turnOffloadsOff(name string, keep []string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.Features(name)
	if err != nil {
		return err
	}
	off := map[string]bool{}
	for feature, on := range features {
		if on && offloads.MatchString(feature) && !slices.Contains(keep, feature) {
			off[feature] = false
		}
	}
	if err := tool.Change(name, off); err != nil {
		return err
	}
	if features, err = tool.Features(name); err != nil {
		return err
	}
	for feature := range off {
		if features[feature] {
			return fmt.Errorf("%s stays on", feature)
		}
	}
	return nil
}

// attachPrograms leaves the programs to the devices, and keeps only their ids and the map of sockets.
func (h *helper) attachPrograms(d Device, outer, inner netlink.Link) error {
	objects, err := loadHelper(d)
	if err != nil {
		return explain("load the helper's programs", err)
	}
	defer objects.Close()
	collect, inject := objects.Programs[bpfobj.HelperProgPfsCollect], objects.Programs[bpfobj.HelperProgPfsInject]
	if err := netlink.LinkSetXdpFdWithFlags(inner, collect.FD(), nl.XDP_FLAGS_DRV_MODE); err != nil {
		return explain("attach XDP to "+inner.Attrs().Name, err)
	}
	if err := attachIngress(outer.Attrs().Index, inject); err != nil {
		return explain("attach to the ingress of "+outer.Attrs().Name, err)
	}
	if h.collect, err = programID(collect); err != nil {
		return err
	}
	if h.inject, err = programID(inject); err != nil {
		return err
	}
	h.sockets = objects.DetachMap(bpfobj.HelperMapPfsSocket)
	return nil
}

// check returns an error if the helper would no longer carry every packet, in either direction.
func (h *helper) check() error {
	for _, index := range []int{h.outer, h.inner} {
		link, err := netlink.LinkByIndex(index)
		switch {
		case nlx.Gone(err):
			return errors.New("the helper device was deleted")
		case err != nil:
			return err
		case link.Attrs().Flags&net.FlagUp == 0:
			return fmt.Errorf("the helper device %s was set down", link.Attrs().Name)
		case link.Attrs().MTU < h.mtu:
			return fmt.Errorf("the MTU of the helper device %s was lowered", link.Attrs().Name)
		case index == h.inner && (link.Attrs().Xdp == nil || link.Attrs().Xdp.ProgId != uint32(h.collect)):
			return fmt.Errorf("the helper device %s lost its XDP program", link.Attrs().Name)
		}
	}
	first, err := firstOnIngress(h.outer)
	if err == nil && first != h.inject {
		return errors.New("pfs_inject is no longer the first program on the helper device's ingress")
	}
	return err
}

func (h *helper) drops() uint64 {
	link, err := netlink.LinkByIndex(h.outer)
	if err != nil || link.Attrs().Statistics == nil {
		return 0
	}
	return link.Attrs().Statistics.TxDropped
}

func removeHelper(iface string) error {
	name, _ := helperNames(iface)
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkDel(link)
	}
	if err != nil && !nlx.Gone(err) {
		return explain("remove the helper device "+name, err)
	}
	return nil
}
