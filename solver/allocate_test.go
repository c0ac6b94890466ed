package solver

import (
	"encoding/json"
	"errors"
	"flag"
	"math"
	"os"
	"testing"

	"pgregory.net/rapid"
)

// TestMain fixes the seed, so that a failure repeats. -rapid.seed=0 draws a fresh one.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1960", "rapid.checks": "1000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

type allocationVector struct {
	Name          string
	Flows         []Flow
	Feasible      bool
	Exact, Miller []Rate
}

func vectors[T any](t *testing.T, name string) []T {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	var all []T
	if err := json.Unmarshal(data, &all); err != nil || len(all) == 0 {
		t.Fatalf("%s: %d vectors, %v", name, len(all), err)
	}
	return all
}

func near(a, b, tolerance float64) bool { return math.Abs(a-b) <= tolerance }

func wantRates(t *testing.T, name string, got, want []Rate, tolerance float64) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%s: %d rates, want %d", name, len(got), len(want))
	}
	for i := range want {
		if !near(got[i].P, want[i].P, tolerance) || !near(got[i].D, want[i].D, tolerance) {
			t.Errorf("%s, flow %d: %v, want %v", name, i, got[i], want[i])
		}
	}
}

func TestAllocateMatchesVectors(t *testing.T) {
	for _, v := range vectors[allocationVector](t, "allocation.json") {
		got, err := Allocate(v.Flows)
		if v.Feasible && err != nil || !v.Feasible && !errors.Is(err, ErrInfeasible) {
			t.Fatalf("%s: feasible is %v, but the error is %v", v.Name, v.Feasible, err)
		}
		wantRates(t, v.Name, got, v.Exact, 1e-8)
	}
}

func logUniform(t *rapid.T, lo, hi float64, label string) float64 {
	return lo * math.Pow(hi/lo, float64(rapid.IntRange(0, 1e6).Draw(t, label))/1e6)
}

var anyFlows = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Flow {
	return Flow{
		Sigma:   logUniform(t, 1e4, 1, "sigma"),
		Private: rapid.IntRange(0, 3).Draw(t, "private") < 3,
		Weight:  logUniform(t, 0.01, 100, "weight"),
		Psi:     logUniform(t, 1, 0.05, "psi"),
		Cap:     logUniform(t, 1, 0.01, "cap"),
		Burst:   float64(rapid.IntRange(1, 4).Draw(t, "burst")),
	}
}), 1, 12)

// realRate solves the deadline (B - c) / 2(c - p) <= sigma for the largest p.
func realRate(f Flow, c float64) float64 {
	if !f.Private {
		return c
	}
	return (c*(2*f.Sigma+1) - f.Burst) / (2 * f.Sigma)
}

// feasible says, without asking the solver, whether the flows' deadlines can all be met. The tests of an optimum
// draw only such flows, so that an error from the solver fails them and does not skip them.
func feasible(flows []Flow) bool {
	least := 0.0
	for _, f := range flows {
		if realRate(f, min(f.Cap, f.Psi)) <= 0 {
			return false
		}
		least += f.floor() / f.Psi
	}
	return least < 1-1e-12
}

func TestAllocateIsFeasibleWheneverThatIsPossible(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flows := anyFlows.Draw(t, "flows")
		rates, err := Allocate(flows)
		if possible := feasible(flows); possible != (err == nil) || err != nil && !errors.Is(err, ErrInfeasible) {
			t.Fatalf("possible is %v, but the error is %v", possible, err)
		}
		airtime := 0.0
		for i, r := range rates {
			f, c := flows[i], r.P+r.D
			airtime += c / f.Psi
			if r.P <= 0 || r.D < 0 || c > min(f.Cap, f.Psi) || !near(r.P, realRate(f, c), 1e-12) {
				t.Fatalf("flow %d gets %v", i, r)
			}
		}
		if airtime > 1+1e-12 {
			t.Fatalf("the airtime is %v", airtime)
		}
	})
}

// The problem is convex, with one constraint that ties the flows together. So an allocation is the optimum if no flow
// can gain from idle airtime, and no pair from moving some between them. The comparisons are written so that NaN fails.
func wantNoBetterTrade(t *rapid.T, flows []Flow, rates []Rate, realRate func(Flow, float64) float64) {
	idle := 1.0
	for i, r := range rates {
		idle -= r.share() / flows[i].Psi
	}
	gain := func(i int, airtime float64) float64 {
		f, c := flows[i], rates[i].share()
		return f.Weight * math.Log(max(0, realRate(f, min(f.top(), c+airtime*f.Psi)))/rates[i].P)
	}
	for i := range flows {
		if g := gain(i, idle); !(g <= 1e-6) {
			t.Fatalf("flow %d gains %g from the idle airtime %g", i, g, idle)
		}
		for j := range flows {
			for _, step := range []float64{1e-5, 1e-3, 0.03, 0.3} {
				if g := gain(i, step) + gain(j, -step); i != j && !(g <= 1e-8) {
					t.Fatalf("moving %g from flow %d to flow %d gains %g", step, j, i, g)
				}
			}
		}
	}
}

func TestAllocateIsOptimal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flows := anyFlows.Filter(feasible).Draw(t, "flows")
		rates, err := Allocate(flows)
		if err != nil {
			t.Fatal(err)
		}
		wantNoBetterTrade(t, flows, rates, realRate)
	})
}

func TestAllocateKeepsSmallWeightsBesideHugeOnes(t *testing.T) {
	got, err := Allocate([]Flow{{Weight: 1e20, Cap: 0.25}, {Weight: 1}, {Weight: 2}})
	if err != nil {
		t.Fatal(err)
	}
	wantRates(t, "weights", got, []Rate{{P: 0.25}, {P: 0.25}, {P: 0.5}}, 1e-15)
}

func TestAllocateRefusesNonsense(t *testing.T) {
	nan, inf := math.NaN(), math.Inf(1)
	for _, f := range []Flow{
		{Private: true, Sigma: -1}, {Private: true, Sigma: nan}, {Private: true, Sigma: inf}, {Weight: -1}, {Weight: inf},
		{Weight: nan}, {Psi: 1.5}, {Psi: nan}, {Cap: -1}, {Cap: nan}, {Burst: 0.5}, {Burst: nan},
	} {
		if _, err := Allocate([]Flow{f}); err == nil || errors.Is(err, ErrInfeasible) {
			t.Errorf("%+v: %v, want an error about the input", f, err)
		}
	}
}
