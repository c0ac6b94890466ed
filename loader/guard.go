package loader

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nft"
)

// A device that is created anew has no gate yet. The guard keeps it silent: firewall rules that read
// "oifname NAME oif != INDEX drop", in a table of each family that sees some of its packets.
//
//	inet     IP that this host sends or routes
//	bridge   frames from a bridge, of which the device is a port
//	netdev   all frames, those of packet sockets too. Before Linux 6.16 this hook ends with its device

const (
	guardPrefix = "pfshaper-"
	// Each table's main chain has one of these names.
	lockdownChain, guardChain = "lockdown", "guard"
	// rescueDelay is how long the rescue ports stay shut on a new device. A daemon that runs has attached its gate by then.
	rescueDelay = 2 * time.Second
)

// guardFamilies are tried in turn, since a kernel may lack the later families.
var guardFamilies = [][]byte{
	{nft.Inet, nft.Bridge, nft.Netdev},
	{nft.Inet, nft.Bridge},
	{nft.Inet, nft.Netdev},
	{nft.Inet},
}

// A guard is the rules for one interface.
type guard struct {
	iface    string
	ifindex  int
	lockdown bool
	rescue   []uint16
}

// Guard makes the firewall drop all that leaves by a device of this name, unless it is the one with this index; with
// index 0, by any. A device that is created anew has no gate yet, and so stays silent. This is the lockdown rule.
// Guard changes nothing if the rule is in place, and otherwise sets it in one step.
func Guard(iface string, ifindex int) error {
	return guard{iface: iface, ifindex: ifindex, lockdown: true}.set()
}

// GuardWithRescue is Guard for an interface that is not under lockdown. A new device may keep its link working, and if
// no daemon gives it a gate, it lets out TCP from the rescue ports.
func GuardWithRescue(iface string, ifindex int, rescuePorts []uint16) error {
	return guard{iface: iface, ifindex: ifindex, rescue: rescuePorts}.set()
}

func (g guard) set() error {
	conn, err := nft.Open()
	if err == nil {
		defer conn.Close()
		err = g.setOn(conn)
	}
	if err != nil {
		return fmt.Errorf("set the firewall rule that guards %s, which needs root and a kernel with nftables: %w", g.iface, err)
	}
	return nil
}

func (g guard) setOn(conn *nft.Conn) (err error) {
	if g.holds(conn) {
		return nil
	}
	for _, families := range guardFamilies {
		var tables []nft.Table
		for _, family := range families {
			tables = append(tables, g.table(family, g.label(families)))
		}
		err = conn.Replace(guardPrefix+g.iface, tables...)
		if err == nil || errors.Is(err, unix.EPERM) {
			break
		}
	}
	return err
}

// label is the comment on the rule of each table's main chain. It says all that the tables were made from.
func (g guard) label(families []byte) string {
	var ports uint32
	for _, port := range g.rescue {
		ports = 65599*ports + uint32(port)
	}
	return fmt.Sprintf("device %d, rescue %x, families %d", g.ifindex, ports, families)
}

// holds reports whether all the tables are as they were set.
func (g guard) holds(conn *nft.Conn) bool {
	inet, _ := g.mainRule(conn, nft.Inet)
	differs := func(family byte) bool {
		rule, _ := g.mainRule(conn, family)
		return rule.Comment != inet.Comment
	}
	for _, families := range guardFamilies {
		if inet.Comment == g.label(families) {
			return !slices.ContainsFunc(families[1:], differs)
		}
	}
	return false
}

func (g guard) mainChain() string {
	if g.lockdown {
		return lockdownChain
	}
	return guardChain
}

// mainRule reads the one rule of a table's main chain from the kernel.
func (g guard) mainRule(conn *nft.Conn, family byte) (rule nft.ListedRule, found bool) {
	rules, err := conn.Rules(nft.Place{Family: family, Table: guardPrefix + g.iface, Chain: g.mainChain()})
	if err != nil || len(rules) != 1 {
		return rule, false
	}
	return rules[0], true
}

func (g guard) table(family byte, label string) nft.Table {
	t := nft.Table{Name: guardPrefix + g.iface, Family: family}
	named, ungated := nft.Out(g.iface), nft.NotOutIndex(g.ifindex)
	verdict := nft.Drop
	if !g.lockdown {
		verdict = nft.Goto(g.addRescue(&t))
	}
	if !g.lockdown && family != nft.Netdev { // only this host's own packets may be rescued
		forward := nft.Chain{Name: "forward", Hook: &nft.Hook{Kind: "filter", Point: nft.Forward}}
		forward.Add(named, ungated, nft.Drop)
		t.Chains = append(t.Chains, forward)
	}
	main := nft.Chain{Name: g.mainChain(), Hook: &nft.Hook{Kind: "filter", Point: nft.Postrouting}, Comment: label}
	if family == nft.Netdev {
		main.Hook.Egress = g.iface
	}
	main.Add(named, ungated, verdict)
	t.Chains = append(t.Chains, main)
	return t
}

// addRescue adds the chain that judges the packets of a device with no gate, and returns its name.
// It lets out what a gate with no daemon would.
func (g guard) addRescue(t *nft.Table) string {
	const dhcp, dhcp6, firstMLD, lastND, mld2 = 68, 546, 130, 137, 143
	chain := nft.Chain{Name: "ungated"}
	for _, upkeep := range []uint16{unix.ETH_P_ARP, unix.ETH_P_PAE, unix.ETH_P_SLOW} {
		chain.Add(nft.OutEthernet, nft.EtherType(upkeep), nft.Accept)
	}
	chain.Add(nft.OutEthernet, nft.UDP, nft.FromPort(dhcp), nft.Accept)
	chain.Add(nft.OutEthernet, nft.UDP, nft.FromPort(dhcp6), nft.Accept)
	chain.Add(nft.OutEthernet, nft.ICMPv6(firstMLD, lastND), nft.Accept)
	chain.Add(nft.OutEthernet, nft.ICMPv6(mld2, mld2), nft.Accept)

	if t.Family != nft.Netdev { // IP meets that table last, and has waited already
		// A device's first packet enters it in both sets, and it leaves the second after the delay.
		seen := nft.Set{Name: "seen", Key: []nft.Field{nft.DeviceIndex}, Dynamic: true}
		young := nft.Set{Name: "young", Key: seen.Key, Dynamic: true, Timeout: rescueDelay}
		t.Sets = append(t.Sets, seen, young)
		chain.Add(nft.OutNotIn(seen.Name), nft.AddOut(young.Name), nft.AddOut(seen.Name))
		chain.Add(nft.OutIn(young.Name), nft.Drop)
	}
	if len(g.rescue) > 0 {
		ports := nft.Set{Name: "rescue", Key: []nft.Field{nft.Port}}
		for _, port := range g.rescue {
			ports.Elements = append(ports.Elements, nft.PortKey(port))
		}
		t.Sets = append(t.Sets, ports)
		chain.Add(nft.TCP, nft.FromPortIn(ports.Name), nft.Accept)
	}
	chain.Add(nft.Drop)
	t.Chains = append(t.Chains, chain)
	return chain.Name
}

// Unguard removes the rules of Guard or GuardWithRescue, if they are there.
func Unguard(iface string) error {
	if !slices.Contains(guardedIfaces(), iface) {
		return nil
	}
	conn, err := nft.Open()
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Delete(guardPrefix + iface)
}

// guardExempts reports whether a guard's rule is in place, and returns the index of the device that it lets out.
func guardExempts(iface string, lockdown bool) (ifindex int, set bool) {
	conn, err := nft.Open()
	if err != nil {
		return 0, false
	}
	defer conn.Close()
	rule, found := guard{iface: iface, lockdown: lockdown}.mainRule(conn, nft.Inet)
	return rule.NotOutIndex, found && rule.NotOutIndex >= 0
}

// guardedIfaces finds none on a kernel without nftables.
func guardedIfaces() (ifaces []string) {
	conn, err := nft.Open()
	if err != nil {
		return nil
	}
	defer conn.Close()
	tables, _ := conn.Tables()
	for _, name := range tables {
		if iface, ok := strings.CutPrefix(name, guardPrefix); ok {
			ifaces = append(ifaces, iface)
		}
	}
	return ifaces
}
