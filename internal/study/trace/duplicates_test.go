package trace

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/study/trace/tracetest"
)

func TestDuplicates(t *testing.T) {
	ip := tracetest.UDP("192.0.2.1:40000", "192.0.2.2:53", []byte("query"))[14:]
	routed := slices.Clone(ip)
	routed[8]--
	cooked := append([]byte{14: 0x08, 15: 0x00}, ip...)
	const linkRaw = 101
	var d Duplicates
	for i, c := range []struct {
		at          time.Duration
		link, iface int
		data        []byte
		want        bool
	}{
		{0, linkRaw, 0, ip, false},
		{10 * time.Microsecond, linkRaw, 1, routed, true},
		{20 * time.Microsecond, linkRaw, 0, ip, false}, // sent again, as a shaper's dummies are
		{time.Second, linkRaw, 1, ip, false},
		{2 * time.Second, LinkCooked, 0, cooked, false},
		{2*time.Second + 5*time.Microsecond, LinkCooked, 0, cooked, true},
		{2*time.Second + 5*time.Millisecond, LinkCooked, 0, cooked, false},
	} {
		r := Record{Time: tracetest.Epoch.Add(c.at), Timed: true, LinkType: c.link, Iface: c.iface, Data: c.data, Length: len(c.data)}
		var h Headers
		if r.Decode(&h); d.Seen(&r, &h) != c.want {
			t.Errorf("packet %d: want %v", i, c.want)
		}
	}
	if got, err := Load(filepath.Join(spellings, "any-interface.pcap"), Options{KeepDuplicates: true}); err != nil || len(got.Packets) != 120 {
		t.Errorf("with the duplicates kept: %+v, %v", got, err)
	}
}
