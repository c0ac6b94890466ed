package loader

import (
	"github.com/cilium/ebpf"

	"pfshaper/internal/linux/bpfobj"
)

// portableObjects are all but the helper's, which differs with and without AF_XDP.
var portableObjects = []func() (*ebpf.CollectionSpec, error){bpfobj.LoadGate, bpfobj.LoadRetime, bpfobj.LoadBulk, bpfobj.LoadTap}

// TryPrograms puts the programs that the daemon would load through the verifier, and attaches none.
func TryPrograms() error {
	loaded, err := loadHelper(Device{})
	if err != nil {
		return err
	}
	loaded.Close()
	for _, load := range portableObjects {
		spec, err := load()
		if err != nil {
			return err
		}
		loaded, err := ebpf.NewCollection(spec)
		if err != nil {
			return err
		}
		loaded.Close()
	}
	return nil
}
