package solver

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func planRatios(t rapid.TB, flows []Flow) []Ratio {
	rates, err := Allocate(flows)
	if err != nil {
		t.Fatal(err)
	}
	ratios, err := Ratios(flows, rates)
	if err != nil {
		t.Fatal(err)
	}
	for i, r := range ratios {
		got, c := float64(r.G)/float64(r.Tau), rates[i].share()
		if got > c*(1+1e-12) || got < c*0.9995 || realRate(flows[i].filled(), got) < rates[i].P*0.99949 {
			t.Fatalf("flow %d: %v for %v", i, r, rates[i])
		}
	}
	return ratios
}

func TestEqualFlowsGetOneInN(t *testing.T) {
	for _, n := range []int{1, 2, 3, 7, 10, 1000, 4095, 4096} {
		for _, r := range planRatios(t, slices.Repeat([]Flow{{Private: true, Sigma: 8256.3}}, n)) {
			if r != (Ratio{1, uint32(n)}) {
				t.Fatalf("%d flows: %v", n, r)
			}
		}
	}
}

func TestRatiosStayJustBelowTheShares(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		planRatios(t, anyFlows.Filter(feasible).Draw(t, "flows"))
	})
}

func TestSimplestAgreesWithCounting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hi := logUniform(t, 0.99991, 1.1e-4, "hi")
		lo := hi * (1 - logUniform(t, 0.0101, 1.1e-6, "width"))
		want := Ratio{0, 1}
		for float64(want.G) < lo*float64(want.Tau) {
			want.Tau++
			want.G = uint32(hi * float64(want.Tau))
		}
		if got := simplest(lo, hi); got != want {
			t.Fatalf("[%v, %v]: %v, want %v", lo, hi, got, want)
		}
	})
}

func TestRatiosAtTheLimitsOf32Bits(t *testing.T) {
	got, err := Ratios([]Flow{{}}, []Rate{{P: 2.5e-10}})
	if err != nil || got[0].G != 1 || !near(float64(got[0].Tau), 4e9, 2e6) {
		t.Errorf("%v, %v; want one in 4e9", got, err)
	}
	for _, c := range []float64{1e-10, 1e-300, 0, -1, 1.1} {
		if got, err := Ratios([]Flow{{}}, []Rate{{P: c}}); err == nil {
			t.Errorf("a share of %v gave %v", c, got)
		}
	}
	if got, err := Ratios([]Flow{{Private: true, Sigma: 1.5}}, []Rate{{P: 1e-12, D: 0.25}}); err == nil {
		t.Errorf("a share a hair above its floor gave %v", got)
	}
	if _, err := Ratios([]Flow{{}}, nil); err == nil {
		t.Error("a flow with no rate was accepted")
	}
}

func manyFlows() []Flow {
	flows := make([]Flow, 4096)
	for i := range flows {
		flows[i] = Flow{Private: true, Sigma: 1e4 + float64(i*i), Weight: float64(1 + i%97), Cap: 1e-3 / float64(1+i%7)}
	}
	return flows
}

func TestRatiosOfManyTinyShares(t *testing.T) { planRatios(t, manyFlows()) }

func BenchmarkPlan4096(b *testing.B) {
	flows := manyFlows()
	for b.Loop() {
		planRatios(b, flows)
	}
}
