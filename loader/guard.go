package loader

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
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
var guardFamilies = [][]nftables.TableFamily{
	{nftables.TableFamilyINet, nftables.TableFamilyBridge, nftables.TableFamilyNetdev},
	{nftables.TableFamilyINet, nftables.TableFamilyBridge},
	{nftables.TableFamilyINet, nftables.TableFamilyNetdev},
	{nftables.TableFamilyINet},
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
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(makeRoom))
	if err == nil {
		defer conn.CloseLasting()
		err = g.setOn(conn)
	}
	if err != nil {
		return fmt.Errorf("set the firewall rule that guards %s, which needs root and a kernel with nftables: %w", g.iface, err)
	}
	return nil
}

// makeRoom lets a socket hold the kernel's answers to all the messages of a batch.
func makeRoom(socket *netlink.Conn) error {
	_ = socket.SetReadBuffer(1 << 20) // the usual size is enough where pages are small
	return nil
}

func (g guard) setOn(conn *nftables.Conn) error {
	if g.holds(conn) {
		return nil
	}
	// A kernel without nftables gives one answer to a whole batch, and the library would wait for more.
	old, err := guardTables(conn, g.iface)
	if err != nil {
		return err
	}
	for _, families := range guardFamilies {
		for _, table := range old {
			conn.DelTable(table)
		}
		for _, family := range families {
			if err := g.addTable(conn, family, g.label(families)); err != nil {
				return err
			}
		}
		err = conn.Flush()
		if err == nil || errors.Is(err, unix.EPERM) {
			break
		}
	}
	return err
}

// label is the comment on the rule of each table's main chain. It says all that the tables were made from.
func (g guard) label(families []nftables.TableFamily) string {
	var ports uint32
	for _, port := range g.rescue {
		ports = 65599*ports + uint32(port)
	}
	return fmt.Sprintf("device %d, rescue %x, families %d", g.ifindex, ports, families)
}

// holds reports whether all the tables are as they were set.
func (g guard) holds(conn *nftables.Conn) bool {
	labelIn := func(family nftables.TableFamily) string {
		chain := g.chain(family)
		rules, err := conn.GetRules(chain.Table, chain)
		if err != nil || len(rules) != 1 {
			return ""
		}
		label, _ := userdata.GetString(rules[0].UserData, userdata.TypeComment)
		return label
	}
	label := labelIn(nftables.TableFamilyINet)
	for _, families := range guardFamilies {
		if label == g.label(families) {
			return !slices.ContainsFunc(families[1:], func(f nftables.TableFamily) bool { return labelIn(f) != label })
		}
	}
	return false
}

// chain returns the chain by which one family's table sees the packets.
func (g guard) chain(family nftables.TableFamily) *nftables.Chain {
	chain := &nftables.Chain{
		Name:     guardChain,
		Table:    &nftables.Table{Family: family, Name: guardPrefix + g.iface},
		Type:     nftables.ChainTypeFilter,
		Hooknum:  nftables.ChainHookPostrouting,
		Priority: nftables.ChainPriorityFilter,
	}
	if g.lockdown {
		chain.Name = lockdownChain
	}
	if family == nftables.TableFamilyNetdev {
		chain.Hooknum, chain.Device = nftables.ChainHookEgress, g.iface
	}
	return chain
}

func (g guard) addTable(conn *nftables.Conn, family nftables.TableFamily, label string) error {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, g.iface)
	ungated := append(equal(meta(expr.MetaKeyOIFNAME), name), compare(meta(expr.MetaKeyOIF), expr.CmpOpNeq, native(g.ifindex))...)

	chain, verdict := g.chain(family), drop
	table := conn.AddTable(chain.Table)
	if !g.lockdown {
		rescue := conn.AddChain(&nftables.Chain{Name: "ungated", Table: table})
		if err := g.addRescue(conn, rescue); err != nil {
			return err
		}
		verdict = clause{&expr.Verdict{Kind: expr.VerdictGoto, Chain: rescue.Name}}
	}
	if !g.lockdown && family != nftables.TableFamilyNetdev { // only this host's own packets may be rescued
		forward := *chain
		forward.Name, forward.Hooknum = "forward", nftables.ChainHookForward
		addRule(conn, conn.AddChain(&forward), ungated, drop)
	}
	conn.AddRule(&nftables.Rule{
		Table: table, Chain: conn.AddChain(chain), Exprs: slices.Concat(ungated, verdict),
		UserData: userdata.AppendString(nil, userdata.TypeComment, label),
	})
	return nil
}

// addRescue fills the chain that judges the packets of a device with no gate. It lets out what a gate with no daemon would.
func (g guard) addRescue(conn *nftables.Conn, chain *nftables.Chain) error {
	physical := equal(meta(expr.MetaKeyOIFTYPE), binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER))
	const dhcp, dhcp6, firstMLD, lastND, mld2 = 68, 546, 130, 137, 143
	for _, upkeep := range []clause{
		equal(meta(expr.MetaKeyPROTOCOL), bigEndian(unix.ETH_P_ARP)),
		equal(meta(expr.MetaKeyPROTOCOL), bigEndian(unix.ETH_P_PAE)),
		equal(meta(expr.MetaKeyPROTOCOL), bigEndian(unix.ETH_P_SLOW)),
		fromPort(unix.IPPROTO_UDP, dhcp), fromPort(unix.IPPROTO_UDP, dhcp6),
		isICMPv6(firstMLD, lastND), isICMPv6(mld2, mld2),
	} {
		addRule(conn, chain, physical, upkeep, accept)
	}

	// IP meets the netdev table last, and has waited already.
	if chain.Table.Family != nftables.TableFamilyNetdev {
		if err := addDelay(conn, chain); err != nil {
			return err
		}
	}
	if len(g.rescue) > 0 {
		ports := &nftables.Set{Table: chain.Table, Name: "rescue", KeyType: nftables.TypeInetService}
		var elements []nftables.SetElement
		for _, port := range g.rescue {
			elements = append(elements, nftables.SetElement{Key: bigEndian(port)})
		}
		if err := conn.AddSet(ports, elements); err != nil {
			return err
		}
		listed := &expr.Lookup{SourceRegister: 1, SetName: ports.Name, SetID: ports.ID}
		addRule(conn, chain, isProto(unix.IPPROTO_TCP), clause{transport(0, 2), listed}, accept)
	}
	addRule(conn, chain, drop)
	return nil
}

// addDelay drops a device's packets for rescueDelay from the first.
func addDelay(conn *nftables.Conn, chain *nftables.Chain) error {
	// A device's first packet enters it in both sets, and it leaves the second after the delay.
	seen := &nftables.Set{Table: chain.Table, Name: "seen", KeyType: nftables.TypeIFIndex, Dynamic: true}
	young := &nftables.Set{
		Table: chain.Table, Name: "young", KeyType: nftables.TypeIFIndex, Dynamic: true, HasTimeout: true, Timeout: rescueDelay,
	}
	if err := errors.Join(conn.AddSet(seen, nil), conn.AddSet(young, nil)); err != nil {
		return err
	}
	enter := func(set *nftables.Set) expr.Any {
		return &expr.Dynset{SrcRegKey: 1, SetName: set.Name, SetID: set.ID, Operation: unix.NFT_DYNSET_OP_ADD}
	}
	device := meta(expr.MetaKeyOIF)
	unseen := &expr.Lookup{SourceRegister: 1, SetName: seen.Name, SetID: seen.ID, Invert: true}
	addRule(conn, chain, clause{device, unseen, enter(young), enter(seen)})
	addRule(conn, chain, clause{device, &expr.Lookup{SourceRegister: 1, SetName: young.Name, SetID: young.ID}}, drop)
	return nil
}

// Unguard removes the rules of Guard or GuardWithRescue, if they are there.
func Unguard(iface string) error {
	var conn nftables.Conn
	tables, _ := guardTables(&conn, iface) // a kernel without nftables has none
	for _, table := range tables {
		conn.DelTable(table)
	}
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("remove the firewall rule that guards %s: %w", iface, err)
	}
	return nil
}

// guardExempts reports whether a guard's rule is in place, and returns the index of the device that it lets out.
func guardExempts(iface string, lockdown bool) (ifindex int, set bool) {
	var conn nftables.Conn
	chain := guard{iface: iface, lockdown: lockdown}.chain(nftables.TableFamilyINet)
	rules, err := conn.GetRules(chain.Table, chain)
	if err != nil || len(rules) != 1 {
		return 0, false
	}
	for _, e := range rules[0].Exprs {
		if c, ok := e.(*expr.Cmp); ok && c.Op == expr.CmpOpNeq && len(c.Data) == 4 {
			return int(binary.NativeEndian.Uint32(c.Data)), true
		}
	}
	return 0, false
}

func guardTables(conn *nftables.Conn, iface string) ([]*nftables.Table, error) {
	tables, err := conn.ListTables()
	return slices.DeleteFunc(tables, func(t *nftables.Table) bool { return t.Name != guardPrefix+iface }), err
}

func guardedIfaces() (ifaces []string) {
	var conn nftables.Conn
	tables, _ := conn.ListTables() // a kernel without nftables has none
	for _, t := range tables {
		if iface, ok := strings.CutPrefix(t.Name, guardPrefix); ok {
			ifaces = append(ifaces, iface)
		}
	}
	return ifaces
}
