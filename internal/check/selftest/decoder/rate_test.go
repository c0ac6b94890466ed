package decoder

import (
	"math/rand/v2"
	"testing"
)

// A controller that answers the traffic six windows late shows only in the features of the rate.
func TestLateChangeOfRateIsRead(t *testing.T) {
	const windows, windowNS = 300, 50e6
	for _, steered := range []bool{false, true} {
		random := rand.New(rand.NewPCG(1, 2))
		bits := make([]bool, windows)
		for i := range bits {
			bits[i] = random.IntN(2) == 1
		}
		r := NewReducer(Calibrate(nil, 2e6), 0, windowNS, windows)
		for at := 1.0; at < windows*windowNS; at += 2e6 + 1e5*random.NormFloat64() {
			r.Add(Frame{AtNS: int64(at), Size: 1494})
			if cause := int(at/windowNS) - 6; steered && cause >= 0 && bits[cause] {
				at += 1e5
			}
		}
		features := r.Finish()
		if Decode(features, bits).Leaks() {
			t.Errorf("steered %v: a leak without the rate", steered)
		}
		features.AddRate()
		if reading := Decode(features, bits); reading.Leaks() != steered {
			t.Errorf("steered %v: %+v", steered, reading)
		}
	}
}

// At standby a frame leaves every 32 ms, dithered by 1.6 ms. A wake-up that is 0.5 ms later under load must show.
func TestShiftOfASlowStreamIsRead(t *testing.T) {
	const windows, windowNS, slotNS, idleFrames = 480, 250e6, 32e6, 250
	for _, shiftNS := range []float64{0, 5e5} {
		random := rand.New(rand.NewPCG(3, 4))
		frame := func(n int) Frame {
			return Frame{AtNS: int64(float64(n+1)*slotNS + 1.6e6*random.NormFloat64()), Size: 330}
		}
		var idle []Frame
		for n := range idleFrames {
			idle = append(idle, frame(n))
		}
		bits := make([]bool, windows)
		for i := range bits {
			bits[i] = random.IntN(2) == 1
		}
		const startNS = idleFrames * slotNS
		r := NewReducer(Calibrate(idle, slotNS), startNS, windowNS, windows)
		for n := idleFrames; n < idleFrames+windows*windowNS/slotNS-2; n++ {
			f := frame(n)
			if bits[(f.AtNS-startNS)/windowNS] {
				f.AtNS += int64(shiftNS)
			}
			r.Add(f)
		}
		if reading := Decode(r.Finish(), bits); reading.Leaks() != (shiftNS > 0) {
			t.Errorf("a shift of %v ns: %+v", shiftNS, reading)
		}
	}
}
