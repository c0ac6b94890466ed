package intake

import (
	"bytes"
	"slices"
	"testing"
	"unsafe"

	"pgregory.net/rapid"

	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
)

type segments [][]byte

func (s *segments) Waiting() int          { return len(*s) }
func (s *segments) Received(i int) []byte { return (*s)[i] }
func (s *segments) Release(n int)         { *s = (*s)[n:] }

type records [][]byte

func (r *records) Release() { *r = (*r)[1:] }

func (r *records) Peek() []byte {
	if len(*r) == 0 {
		return nil
	}
	return (*r)[0]
}

type consumer struct{ packets [][]byte }

func (c *consumer) Plaintext(_ uint16, packet []byte, _ uint32, _ int64) bool {
	c.packets = append(c.packets, slices.Clone(packet))
	return true
}

func (c *consumer) Ciphertext(uint16, []byte, afpacket.Route, bool) bool { return false }
func (c *consumer) Segment(uint16, []byte, afpacket.Route, int) bool     { return false }

func behind[T any](header T, rest []byte) []byte {
	return slices.Concat(unsafe.Slice((*byte)(unsafe.Pointer(&header)), unsafe.Sizeof(header)), rest)
}

func TestBothWaysAreMergedInBoundedBatches(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s segments
		var r records
		inBulk := rapid.SliceOfN(rapid.Bool(), 0, 300).Draw(t, "in bulk")
		for n, bulk := range inBulk {
			if tagged := behind(bpfobj.GatePfsTag{ArrivedNs: uint64(n), Cookie: 1}, frametest.Numbered(n, 60)); bulk {
				r = append(r, behind(bpfobj.BulkPfsRecord{Length: uint32(len(tagged))}, tagged))
			} else {
				s = append(s, tagged)
			}
		}
		in, c := New(&s, &r, 1, true), &consumer{}
		for more := true; more; {
			before := len(c.packets)
			if more = in.Batch(c); len(c.packets)-before > BatchSize {
				t.Fatalf("a batch of %d", len(c.packets)-before)
			}
		}
		if len(c.packets) != len(inBulk) || !slices.IsSortedFunc(c.packets, func(a, b []byte) int { return frametest.Number(a) - frametest.Number(b) }) {
			t.Fatalf("%d of %d packets came, or not in order", len(c.packets), len(inBulk))
		}
	})
}

// A later fragment's payload may look like a UDP header whose checksum was left to the NIC.
func TestWhatTheKernelFinishedIsNotTouched(t *testing.T) {
	packet := []byte{0: 0x45, 3: 32, 7: 185, 9: 17, 25: 12, 27: 17 + 12, 28: 'd', 'a', 't', 'a'}
	tagged := behind(bpfobj.GatePfsTag{Cookie: 1}, packet)
	r := records{
		behind(bpfobj.BulkPfsRecord{Length: uint32(len(tagged)), Finished: 1}, tagged),
		behind(bpfobj.BulkPfsRecord{Length: uint32(len(tagged))}, tagged),
	}
	c := &consumer{}
	New(NoSegments{}, &r, 1, true).Batch(c)
	if len(c.packets) != 2 || !bytes.Equal(c.packets[0], packet) || bytes.Equal(c.packets[1], packet) {
		t.Errorf("got %x, want %x and then that with a checksum", c.packets, packet)
	}
}

func TestTagsAreRead(t *testing.T) {
	frame := []byte("destinsource\x08\x00data")
	s := segments{
		behind(bpfobj.GatePfsTag{Cookie: 1, Flags: tagVLAN, VlanProto: afpacket.NetworkOrder(0x8100), VlanTci: 7}, frame),
		behind(bpfobj.GatePfsTag{Cookie: 3}, frame),
		behind(bpfobj.GatePfsTag{Cookie: 1, Flags: tagCiphertext}, frame),
		[]byte("short"),
	}
	in, c := New(&s, &records{}, 1, false), &consumer{}
	in.Batch(c)
	if want := []byte("destinsource\x81\x00\x00\x07\x08\x00data"); len(c.packets) != 1 || !bytes.Equal(c.packets[0], want) || in.Strays() != 3 {
		t.Errorf("got %q and %d strays, want %q and 3", c.packets, in.Strays(), want)
	}
}
