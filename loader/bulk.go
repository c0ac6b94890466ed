package loader

import (
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/bpfring"
)

// bulk is the filter of bpf/bulk.c on the helper's inner end. A nil one is not in use.
type bulk struct {
	objects bpfobj.BulkObjects
	socket  int
	inner   int
}

// CollectBulk makes the gates and re-timers that are loaded from now on hand over plain TCP and ciphertext unsegmented,
// through the ring that it returns and not the socket given to Collect.
func (p *Path) CollectBulk() (_ *bpfring.Reader, err error) {
	b := &bulk{socket: -1, inner: p.helper.inner}
	spec, err := bpfobj.LoadBulk()
	if err == nil {
		err = spec.Variables[bpfobj.BulkVarCookie].Set(p.cookie)
	}
	if err == nil {
		err = spec.LoadAndAssign(&b.objects, nil)
	}
	if err != nil {
		return nil, explain("load the helper's filter", err)
	}
	defer func() {
		if err != nil {
			b.close()
		}
	}()
	if b.socket, err = filterOn(b.inner, b.objects.PfsBulk, true); err != nil {
		return nil, explain("listen on the helper device", err)
	}
	ring, err := bpfring.Open(b.objects.PfsRecords.FD(), int(b.objects.PfsRecords.MaxEntries()))
	if err != nil {
		return nil, err
	}
	p.bulk = b
	return ring, nil
}

func (b *bulk) ifindex() uint32 {
	if b == nil {
		return 0
	}
	return uint32(b.inner)
}

func (b *bulk) drops() (n uint64) {
	if b != nil {
		_ = b.objects.Overruns.Get(&n) // fails only once it is closed
	}
	return n
}

func (b *bulk) close() {
	if b == nil {
		return
	}
	if b.socket >= 0 {
		unix.Close(b.socket)
		b.socket = -1
	}
	b.objects.Close()
}
