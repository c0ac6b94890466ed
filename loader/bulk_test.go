package loader

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/policy"
)

func TestOnlyPlainTCPGoesInBulkAndOnlyOnRequest(t *testing.T) {
	r, plan := newRig(t), planOf(policy.Flow{Mode: policy.Private})
	before := r.load(t, plan)
	labtest.Check(t, r.host.Do(func() error {
		ring, err := r.CollectBulk()
		if err == nil {
			ring.Close()
		}
		return err
	}))
	g := r.load(t, plan)
	for _, dst := range []string{"192.0.2.2", "2001:db8::2"} {
		tcp := udpTo(dst, 80).with(func(p *packet) { p.proto = unix.IPPROTO_TCP })
		if tag := expect(t, g, "plain TCP", tcp, 0); tag.Network != 14 {
			t.Errorf("plain TCP to %s: the tag puts the IP header at %d, want 14", dst, tag.Network)
		}
		if expect(t, before, "not asked for", tcp, 0).Network != 0 {
			t.Errorf("TCP to %s goes in bulk, which nobody reads", dst)
		}
		for what, p := range map[string]packet{
			"UDP":              udpTo(dst, 4789),
			"a tag in it":      tcp.with(func(p *packet) { p.vlans = 1 }),
			"options":          tcp.with(func(p *packet) { p.extensions = 1 }),
			"a first fragment": tcp.with(func(p *packet) { p.more = true }),
			"a later fragment": tcp.with(func(p *packet) { p.later = true }),
		} {
			if expect(t, g, what, p, 0).Network != 0 {
				t.Errorf("%s, to %s: it goes in bulk", what, dst)
			}
		}
	}
}

// A packet in bulk reaches the program that injects frames into the tunnel, where it would leave unshaped.
func TestNoTagPassesForAnOrder(t *testing.T) {
	const redirect, shot = 7, 2
	r := newRig(t)
	objects := labtest.Must(loadHelper(Device{Index: 1, Layer3: true}))(t)
	defer objects.Close()
	inject := objects.Programs[bpfobj.HelperProgPfsInject]
	verdict := func(start []byte) uint32 {
		return labtest.Must(inject.Run(&ebpf.RunOptions{Data: append(start, make([]byte, 100)...)}))(t)
	}
	for _, action := range []bpfobj.HelperPfsAction{bpfobj.HelperPfsActionPFS_ACTION_SEND, bpfobj.HelperPfsActionPFS_ACTION_DELIVER} {
		if got := verdict([]byte{11: byte(action)}); got != redirect {
			t.Fatalf("action %d has the verdict %d, so this test would prove nothing", action, got)
		}
		// The cookie's last byte lies where an order has its action.
		var tag bytes.Buffer
		labtest.Check(t, binary.Write(&tag, binary.NativeEndian, bpfobj.GatePfsTag{Cookie: r.Cookie()&1 | uint32(action)<<24}))
		if got := verdict(tag.Bytes()); got != shot {
			t.Errorf("a tag that ends like action %d has the verdict %d, want a drop", action, got)
		}
	}
}
