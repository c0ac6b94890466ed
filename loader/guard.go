package loader

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
)

const guardPrefix = "pfshaper-"

func guardChain(iface string) *nftables.Chain {
	return &nftables.Chain{
		Name:     "lockdown",
		Table:    &nftables.Table{Family: nftables.TableFamilyINet, Name: guardPrefix + iface},
		Type:     nftables.ChainTypeFilter,
		Hooknum:  nftables.ChainHookPostrouting,
		Priority: nftables.ChainPriorityFilter,
	}
}

// guardRule reads "oifname NAME oif != INDEX drop".
func guardRule(iface string, ifindex int) []expr.Any {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, iface)
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyOIFNAME, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: name},
		&expr.Meta{Key: expr.MetaKeyOIF, Register: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(ifindex))},
		&expr.Verdict{Kind: expr.VerdictDrop},
	}
}

// Guard makes the firewall drop all IP traffic that leaves by a device of this name, unless it is the
// one with this index; with index 0, by any. A device that is created anew has no gate yet, and so
// stays silent. Guard changes nothing if the rule is in place, and otherwise sets it in one step.
func Guard(iface string, ifindex int) error {
	if err := rundir.CheckName(iface); err != nil {
		return err
	}
	var conn nftables.Conn
	chain, rule := guardChain(iface), guardRule(iface, ifindex)
	if exempt, set := guardExempts(iface); set && exempt == ifindex {
		return nil
	}
	conn.AddTable(chain.Table) // so that there is one to delete
	conn.DelTable(chain.Table)
	conn.AddTable(chain.Table)
	conn.AddChain(chain)
	conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: rule})
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("set the lockdown rule for %s, which needs root and a kernel with nftables: %w", iface, err)
	}
	return nil
}

// Unguard removes the rule of Guard, if it is there.
func Unguard(iface string) error {
	if !hasGuard(iface) {
		return nil
	}
	var conn nftables.Conn
	conn.DelTable(guardChain(iface).Table)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("remove the lockdown rule for %s: %w", iface, err)
	}
	return nil
}

// guardExempts reports whether the rule of Guard is in place, and returns the index of the device that it lets out.
func guardExempts(iface string) (ifindex int, set bool) {
	var conn nftables.Conn
	chain := guardChain(iface)
	rules, err := conn.GetRules(chain.Table, chain)
	if err != nil || len(rules) != 1 {
		return 0, false
	}
	for _, e := range rules[0].Exprs {
		if c, ok := e.(*expr.Cmp); ok && c.Op == expr.CmpOpNeq && len(c.Data) == 4 {
			ifindex = int(binary.NativeEndian.Uint32(c.Data))
		}
	}
	return ifindex, reflect.DeepEqual(rules[0].Exprs, guardRule(iface, ifindex))
}

func hasGuard(iface string) bool { return slices.Contains(guardedIfaces(), iface) }

func guardedIfaces() (ifaces []string) {
	var conn nftables.Conn
	tables, _ := conn.ListTablesOfFamily(nftables.TableFamilyINet) // a kernel without nftables has none
	for _, t := range tables {
		if iface, ok := strings.CutPrefix(t.Name, guardPrefix); ok {
			ifaces = append(ifaces, iface)
		}
	}
	return ifaces
}
