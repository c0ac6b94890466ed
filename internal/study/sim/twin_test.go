package sim

import (
	"math"
	"testing"
	"time"

	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace"
	"pfshaper/policy"
)

// These tests hold the fast mode to a pair of whole ends.

// onDemandPair returns a pair with the settings of defaults, at standby.
func onDemandPair(t *testing.T) *Pair {
	p := journey(t, func(c *PairConfig) {
		c.Ends[Laptop] = EndConfig{RateBPS: defaults.UpBPS, Cover: policy.OnDemand, Overhead: TunnelOverhead}
		c.Ends[Server] = EndConfig{RateBPS: defaults.DownBPS, Cover: policy.AsAsked, Overhead: TunnelOverhead}
		c.Paths = [2]path.Config{{Delay: 20 * ms}, {Delay: 20 * ms}}
	})
	p.Run(5 * time.Second)
	return p
}

// steady returns packets of one size at one interval.
func steady(size int, every, length time.Duration, up bool) (packets []trace.Packet) {
	for at := time.Duration(0); at < length; at += every {
		packets = append(packets, trace.Packet{Time: at, Size: size, Up: up})
	}
	return packets
}

// expectSameCost plays packets both ways for some time. One hold more or less, or other frames, would change the cost.
func expectSameCost(t *testing.T, name string, packets []trace.Packet, length time.Duration) {
	p := onDemandPair(t)
	defer p.Close()
	var sent float64
	p.OnFrame = func(_ Side, _ time.Duration, size int) { sent += float64(size + TunnelOverhead) }
	p.Play(Up, trace.Split(trace.Direction(packets, true), FrameSize))
	p.Play(Down, trace.Split(trace.Direction(packets, false), FrameSize))
	p.Run(length)
	if billed := defaults.Bytes(replayHolds(t, defaults, packets...).Held(), length); math.Abs(billed/sent-1) > 0.01 {
		t.Errorf("%s: the fast mode bills %.0f bytes, and a pair sends %.0f", name, billed, sent)
	}
}

func TestTheFastModeBillsWhatAPairSends(t *testing.T) {
	for name, packets := range map[string][]trace.Packet{
		"silence":          nil,
		"chatter":          steady(200, time.Second, time.Minute, true),
		"a short download": steady(1400, 2*ms, 3*time.Second, false),
		"a short upload":   steady(1400, 10*ms, 3*time.Second, true),
		"a call":           steady(200, 20*ms, 40*time.Second, true),
	} {
		expectSameCost(t, name, packets, 2*time.Minute)
	}
}

func TestTheFastModeBillsAPageAsAPairSendsIt(t *testing.T) {
	const sample = 10
	pages := load(t, "web")
	for i := range sample {
		page := pages[i*len(pages)/sample]
		expectSameCost(t, page.Name, page.Packets, 70*time.Second)
	}
}

func TestTheFastModeCarriesWhatAPairDoes(t *testing.T) {
	const length = 10 * time.Second
	p := onDemandPair(t)
	flood := p.Play(Up, steady(FrameSize, 2*ms, 2*length, true))
	p.Run(length / 2)
	before := len(flood.Delays)
	p.Run(length)
	carried := float64((len(flood.Delays)-before)*FrameSize) / length.Seconds()
	if assumed := holdGoodput(defaults.UpBPS); math.Abs(assumed/carried-1) > 0.02 {
		t.Errorf("the fast mode carries %.0f bytes a second in a hold, and a pair %.0f", assumed, carried)
	}
}

func TestStandbyFramesAreTheDaemons(t *testing.T) {
	p := onDemandPair(t)
	sizes := watchSizes(p)
	p.Run(10 * time.Second)
	written := defaults.Frames(Holds{}, 0, 10*time.Second)
	if got := sizes[written[0].Size]; len(sizes) != 1 || math.Abs(float64(got-len(written))) > 2 {
		t.Errorf("a pair sends %v, and the fast mode writes %d frames of %d bytes", sizes, len(written), written[0].Size)
	}
}
