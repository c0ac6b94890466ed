package loader

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/cilium/ebpf"

	"pfshaper/internal/linux/rundir"
)

// layoutVersion numbers what a daemon leaves behind: the record, the names of programs, filters and
// devices, and the firewall table. A successor replaces the gate whole and reads none of its maps.
const layoutVersion = 1

// A record says which tcx programs are ours. Without CAP_SYS_ADMIN a process can list their ids
// but not their names. It is written before a gate is attached, so it is never behind the kernel.
type record struct {
	Version int              `json:"version"`
	Ifindex int              `json:"ifindex"` // finds the gate if the device is renamed
	Gates   []ebpf.ProgramID `json:"gates"`
}

func readRecord(iface string) (record, error) {
	var r record
	path := rundir.Path(iface, "json")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err != nil {
		return r, err
	}
	if json.Unmarshal(text, &r) != nil {
		return record{}, nil // the programs' names may still tell
	}
	if r.Version > layoutVersion {
		return r, fmt.Errorf("%s was shaped by a newer pfshaper (state version %d, this one knows %d); "+
			"run 'pfshaper unload --iface %[1]s' first", iface, r.Version, layoutVersion)
	}
	return r, nil
}

func writeRecord(iface string, ifindex int, gates []ebpf.ProgramID) error {
	text, err := json.Marshal(record{layoutVersion, ifindex, gates})
	if err != nil {
		return err
	}
	draft := rundir.Path(iface, "new")
	if err := errors.Join(os.MkdirAll(rundir.Dir, 0o700), os.WriteFile(draft, text, 0o600)); err != nil {
		return err
	}
	return os.Rename(draft, rundir.Path(iface, "json"))
}

func removeRecord(iface string) error {
	for _, kind := range []string{"new", "json"} {
		if err := os.Remove(rundir.Path(iface, kind)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
