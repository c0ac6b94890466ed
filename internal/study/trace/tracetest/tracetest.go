// Package tracetest gives tests their traces: the public data sets, and captures built in memory.
package tracetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Data returns the path of a public data set, such as "web". The sets have licences of their own, and are kept in the
// folder that PFSHAPER_DATA names, or else beside the repository. The test is skipped only if that variable is unset and
// there is no such folder at all, which 'make test' announces. A set that is missing from the folder, or empty, is a failure.
func Data(t testing.TB, name string) string {
	t.Helper()
	folder := os.Getenv("PFSHAPER_DATA")
	if folder == "" {
		folder = filepath.Join(moduleRoot(t), "..", "shared", "data")
		if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
			t.Skipf("the data set %q is needed, and PFSHAPER_DATA names no folder that holds it", name)
		}
	}
	path := filepath.Join(folder, name)
	info, err := os.Stat(path)
	if err != nil {
		t.Fatalf("the data set %q is missing: %v", name, err)
	}
	if entries, _ := os.ReadDir(path); info.IsDir() && len(entries) == 0 {
		t.Fatalf("the data set %s is empty or cannot be read", path)
	}
	return path
}

// startDir is the folder of the package under test. It is noted before any test can leave it.
var startDir, _ = os.Getwd()

// moduleRoot looks for go.mod, so that moving a package cannot turn its tests into skips.
func moduleRoot(t testing.TB) string {
	t.Helper()
	for dir := startDir; ; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		if dir == filepath.Dir(dir) {
			t.Fatalf("there is no go.mod above %q; run the test from its package, or set PFSHAPER_DATA", startDir)
		}
	}
}

// Epoch is the time at which a Capture starts.
var Epoch = time.Unix(1_700_000_000, 0)

// A Capture is an Ethernet pcap file in memory.
type Capture struct {
	bytes.Buffer
	writer *pcapgo.Writer
}

// Add appends a frame, of which it keeps the first 128 bytes.
func (c *Capture) Add(at time.Duration, frame []byte) {
	if c.writer == nil {
		c.writer = pcapgo.NewWriterNanos(&c.Buffer)
		if err := c.writer.WriteFileHeader(128, layers.LinkTypeEthernet); err != nil {
			panic(err)
		}
	}
	kept := frame[:min(len(frame), 128)]
	info := gopacket.CaptureInfo{Timestamp: Epoch.Add(at), CaptureLength: len(kept), Length: len(frame)}
	if err := c.writer.WritePacket(info, kept); err != nil {
		panic(err)
	}
}

// Ether returns a frame from 02:00:00:00:00:from to 02:00:00:00:00:to.
func Ether(from, to byte, etherType uint16, payload []byte) []byte {
	return append([]byte{2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from, byte(etherType >> 8), byte(etherType)}, payload...)
}

// UDP returns a frame with a datagram between two "address:port". Each MAC address ends as its IP address does.
func UDP(src, dst string, payload []byte) []byte {
	s, d := netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst)
	be, from, to := binary.BigEndian, s.Addr().AsSlice(), d.Addr().AsSlice()
	etherType, p := uint16(0x0800), []byte{0x45, 0, 0, 0, 0, 0, 0, 0, 64, 17, 0, 0}
	if s.Addr().Is4() {
		be.PutUint16(p[2:], uint16(28+len(payload)))
	} else {
		etherType, p = 0x86dd, []byte{0x60, 0, 0, 0, 0, 0, 17, 64}
		be.PutUint16(p[4:], uint16(8+len(payload)))
	}
	p = append(append(p, from...), to...)
	for _, field := range []uint16{s.Port(), d.Port(), uint16(8 + len(payload)), 0} {
		p = be.AppendUint16(p, field)
	}
	return Ether(from[len(from)-1], to[len(to)-1], etherType, append(p, payload...))
}
