package loader

import (
	"testing"

	"github.com/cilium/ebpf"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestScoutsAreSightedWhateverTheVPNAdds(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		labtest.Check(t, r.Retime([]Outlet{{Ifindex: r.device.Index, Lookout: true}}, 1<<60)[r.device.Index])
		retimer := &Gate{program: labtest.Must(ebpf.NewProgramFromID(r.retimer.attached[r.device.Index].id))(t)}
		defer retimer.Close()
		var sizes []int
		labtest.Check(t, r.Scout([]Search{{Lane: 7, PutDummy: func(packet []byte) { sizes = append(sizes, len(packet)) }}}))
		send := func(to string, size int) {
			frame := udpTo(to, 1194).with(func(p *packet) { p.size = size }).bytes()
			if got, _, err := judge(retimer, frame, skbContext{}); err != nil || got != passed {
				t.Fatalf("a datagram that is in no lane got %d (%v)", got, err)
			}
		}
		const overhead, fullFrame = 53, 1400
		for i, size := range sizes {
			if early := r.Sightings(); len(early) > 0 {
				t.Fatalf("after %d scouts there is a sighting: %+v", i, early)
			}
			send("192.0.2.3", size+i)
			send("192.0.2.2", fullFrame)
			send("192.0.2.2", size+overhead)
		}
		if seen := r.Sightings(); len(seen) != 1 || seen[0].Lane != 7 || seen[0].Remote != netlab.At("192.0.2.2", 1194) {
			t.Errorf("the sightings are %+v", seen)
		}
	})
}
