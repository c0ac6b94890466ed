package loader

import (
	"errors"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/bpfring"
)

// bulk is the filter of bpf/bulk.c on the helper. A nil one is not in use.
type bulk struct {
	objects bpfobj.BulkObjects
	sockets []int
	inner   int
}

// CollectBulk makes the gates and re-timers that are loaded from now on hand over plain TCP and ciphertext unsegmented,
// through the ring that it returns and not the socket given to Collect. Without AF_XDP the ring gets the other packets too.
func (p *Path) CollectBulk() (_ *bpfring.Reader, err error) {
	b := &bulk{inner: p.helper.inner}
	spec, err := bpfobj.LoadBulk()
	if err == nil {
		err = errors.Join(
			spec.Variables[bpfobj.BulkVarCookie].Set(p.cookie),
			spec.Variables[bpfobj.BulkVarOuter].Set(uint32(p.helper.outer)))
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
	ends := []int{p.helper.inner}
	if !p.UsesAFXDP() {
		ends = append(ends, p.helper.outer)
	}
	for _, end := range ends {
		socket, err := filterOn(end, b.objects.PfsBulk, true)
		if err != nil {
			return nil, explain("listen on the helper device", err)
		}
		b.sockets = append(b.sockets, socket)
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
	for _, socket := range b.sockets {
		unix.Close(socket)
	}
	b.sockets = nil
	b.objects.Close()
}
