package loader

// This file finds where a VPN sends a peer's ciphertext, if the VPN does not tell. A few dummies, the scouts, go into the
// tunnel for that peer, each longer than the last by a random step. Whatever the VPN adds, the steps stay the same, and
// the re-timer's program notes the addresses of the datagrams that show them.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/wire"
)

const (
	scoutsInTrail = int(bpfobj.RetimePfsScoutingPFS_SCOUTS)
	scoutStep     = int(bpfobj.RetimePfsScoutingPFS_SCOUT_STEP)
	mostSteps     = 6 // from one scout to the next
	firstScout    = 64
	// LongestScout is the most bytes in a scout.
	LongestScout = firstScout + (scoutsInTrail-1)*mostSteps*scoutStep
)

// A Search is for the outlet of one lane.
type Search struct {
	Lane uint16
	// PutDummy turns zeros into an IP packet that the tunnel takes to the lane's peer.
	PutDummy func(packet []byte)
}

type scouts struct {
	sightings *ebpf.Map
	sender    *afpacket.Sender
	lanes     map[uint64]uint16 // by trail
}

// Scout ends the searches that are under way, and begins these. Retime must have been given the lookouts.
func (p *Path) Scout(searches []Search) (err error) {
	if p.retimer == nil || p.retimer.scouts.sightings == nil {
		return errors.New("no device could carry the tunnel")
	}
	s := &p.retimer.scouts
	for trail := range s.lanes {
		_ = s.sightings.Delete(trail) // it can only be missing already
	}
	s.lanes = map[uint64]uint16{}
	if s.sender == nil {
		if s.sender, err = afpacket.Open(afpacket.Options{MaxFrame: wire.EthernetHeader + LongestScout, Direct: true}); err != nil {
			return err
		}
		s.sender.Route.Ifindex = int32(p.helper.inner)
	}
	for _, search := range searches {
		sizes, trail := newTrail()
		if err := s.sightings.Put(trail, bpfobj.RetimePfsSighting{}); err != nil {
			return fmt.Errorf("enter a search for a peer's endpoint: %w", err)
		}
		s.lanes[trail] = search.Lane
		for _, size := range sizes {
			s.stage(search, size)
		}
		s.sender.Send(len(sizes)) // a search that fails is made again
	}
	return nil
}

// newTrail returns sizes that rise, so that no VPN sends two of them as one packet for the kernel to cut.
func newTrail() (sizes []int, trail uint64) {
	sizes = []int{firstScout}
	for len(sizes) < scoutsInTrail {
		steps := 1 + rand.N(mostSteps)
		sizes = append(sizes, sizes[len(sizes)-1]+steps*scoutStep)
		trail = trail<<8 | uint64(steps)
	}
	return sizes, trail
}

// stage puts a scout behind the header that bpf/helper.c reads.
func (s *scouts) stage(search Search, size int) {
	const action, etherType = 11, 12
	frame := s.sender.Frame()[:wire.EthernetHeader+size]
	clear(frame)
	search.PutDummy(frame[wire.EthernetHeader:])
	frame[action] = byte(bpfobj.HelperPfsActionPFS_ACTION_SEND)
	binary.BigEndian.PutUint16(frame[etherType:], unix.ETH_P_IP)
	if frame[wire.EthernetHeader]>>4 == 6 {
		binary.BigEndian.PutUint16(frame[etherType:], unix.ETH_P_IPV6)
	}
	s.sender.Stage(len(frame))
}

// Sightings ends the searches that have succeeded, and returns their outlets, without Carrier and Layer3.
func (p *Path) Sightings() (found []Outlet) {
	if p.retimer == nil {
		return nil
	}
	s := &p.retimer.scouts
	for trail, lane := range s.lanes {
		var seen bpfobj.RetimePfsSighting
		if s.sightings.Lookup(trail, &seen) != nil || seen.Ifindex == 0 {
			continue
		}
		var words []byte
		for _, word := range seen.Path.Dst {
			words = binary.NativeEndian.AppendUint32(words, word)
		}
		to := netip.AddrFrom16([16]byte(words))
		if seen.Path.Family == 4 {
			to = netip.AddrFrom4([4]byte(words))
		}
		remote := netip.AddrPortFrom(to, seen.Path.DstPort)
		found = append(found, Outlet{Ifindex: int(seen.Ifindex), LocalPort: seen.Path.SrcPort, Remote: remote, Lane: lane})
		_ = s.sightings.Delete(trail) // it was there just now
		delete(s.lanes, trail)
	}
	return found
}

func (s *scouts) close() {
	s.sightings.Close()
	if s.sender != nil {
		s.sender.Close()
	}
}
