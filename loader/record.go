package loader

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/atomicfile"
	"pfshaper/internal/linux/rundir"
)

// layoutVersion numbers what a daemon leaves behind: the record, the names of programs, filters and
// devices, and the firewall table. A successor replaces the gate whole and reads none of its maps.
const layoutVersion = 1

// A record says which tcx programs are our gates. Without CAP_SYS_ADMIN a process can list their ids but not their names.
//
// It is written before a gate is attached, so it is never behind the kernel. There are three copies, none of which has to
// succeed: in this process's memory, in the alias of the helper's inner end, and in a file in /run. A copy that is out of
// date does no harm, since the kernel does not reuse an id until it has handed out two billion others.
type record struct {
	Version int              `json:"version"`
	Ifindex int              `json:"ifindex"` // finds the gate if the device is renamed
	Gates   []ebpf.ProgramID `json:"gates"`
}

// ownRecords holds the records that this process wrote, by the path of their file, which names the namespace too.
var ownRecords sync.Map

// readRecord merges the copies that can be read. With the error for a newer version it still returns the gates.
func readRecord(iface string) (record, error) {
	var inMemory, inAlias, inFile record
	path := rundir.Path(iface, "json")
	if r, ok := ownRecords.Load(path); ok {
		inMemory = r.(record)
	}
	_, inner := helperNames(iface)
	if link, err := netlink.LinkByName(inner); err == nil {
		if _, text, found := strings.Cut(link.Attrs().Alias, " {"); found {
			_ = json.NewDecoder(strings.NewReader("{" + text)).Decode(&inAlias) // a damaged copy counts as none
		}
	}
	if text, err := os.ReadFile(path); err == nil {
		_ = json.Unmarshal(text, &inFile)
	}
	gates := slices.Concat(inMemory.Gates, inAlias.Gates, inFile.Gates)
	slices.Sort(gates)
	r := record{max(inAlias.Version, inFile.Version), cmp.Or(inMemory.Ifindex, inAlias.Ifindex, inFile.Ifindex), slices.Compact(gates)}
	if r.Version > layoutVersion {
		return r, fmt.Errorf("%s was shaped by a newer pfshaper (state version %d, this one knows %d); "+
			"run 'pfshaper unload --iface %[1]s' first", iface, r.Version, layoutVersion)
	}
	return r, nil
}

// writeRecord stores what copies it can. A full or read-only /run must not keep a gate from being attached.
func (p *Path) writeRecord(ifindex int, gates []ebpf.ProgramID) {
	iface, r := p.device.Name, record{layoutVersion, ifindex, gates}
	path := rundir.Path(iface, "json")
	ownRecords.Store(path, r)
	text, _ := json.Marshal(r) // numbers always can be
	_ = netlink.LinkSetAlias(byIndex(p.helper.inner), helperAlias(iface, string(text)+" "))
	_ = atomicfile.Write(path, text)
}

// removeRecord leaves the file if /run is read-only, where it names only gates that are gone.
func removeRecord(iface string) {
	ownRecords.Delete(rundir.Path(iface, "json"))
	atomicfile.Remove(rundir.Path(iface, "json"))
}
