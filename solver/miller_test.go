package solver

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestAllocateMillerMatchesVectors(t *testing.T) {
	for _, v := range vectors[allocationVector](t, "allocation.json") {
		got, err := AllocateMiller(v.Flows)
		if (err == nil) != (v.Miller != nil) || errors.Is(err, ErrInfeasible) == v.Feasible {
			t.Fatalf("%s: %v", v.Name, err)
		}
		wantRates(t, v.Name, got, v.Miller, 1e-6)
	}
}

// slowMillerReal bisects the estimate itself.
func slowMillerReal(f Flow, c float64) float64 {
	if !f.Private || c == 1 {
		return c
	}
	return largest(0, max(0, c), func(p float64) bool {
		return (1-c)/2*(max(0, 1/(c-p)-1/p)+1/(c*(1-p))) <= f.Sigma
	})
}

func TestAllocateMillerIsOptimal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flows := rapid.Map(anyFlows, func(flows []Flow) []Flow {
			for i := range flows {
				flows[i].Burst = 1
			}
			return flows
		}).Filter(feasible).Draw(t, "flows")
		rates, err := AllocateMiller(flows)
		if err != nil {
			t.Fatal(err)
		}
		airtime := 0.0
		for i, r := range rates {
			airtime += r.share() / flows[i].Psi
			if want := slowMillerReal(flows[i], r.share()); !near(r.P, want, 1e-10) || r.share() > flows[i].top() {
				t.Fatalf("flow %d gets %v; its real rate should be %v", i, r, want)
			}
		}
		if airtime > 1+1e-12 {
			t.Fatalf("the airtime is %v", airtime)
		}
		wantNoBetterTrade(t, flows, rates, slowMillerReal)
	})
}

func TestMillersOptimumMissesDeadlines(t *testing.T) {
	f := Flow{Private: true, Sigma: 10}
	for n, want := range map[int]float64{2: 9.6, 5: 10.1, 10: 12.3, 15: 15.5, 20: 19.1} {
		rates, err := AllocateMiller(slices.Repeat([]Flow{f}, n))
		if err != nil {
			t.Fatal(err)
		}
		if got := TrueWait(f, rates[0]); !near(got, want, 0.05) {
			t.Errorf("%d flows wait %v, want %v", n, got, want)
		}
	}
}

// The paper's Lemma 1 says that the estimate is convex in p.
func TestMillersWaitIsNotConvex(t *testing.T) {
	for p, want := range map[float64]float64{0.1: 7.398, 0.2: 7.5, 0.3: 6.743} {
		if got, _, _ := millerSingle(p, 0.05); !near(got, want, 5e-4) {
			t.Errorf("p = %v: %v, want %v", p, got, want)
		}
	}
}

func TestAlternateReachesThePapersExamples(t *testing.T) {
	for _, v := range vectors[allocationVector](t, "allocation.json") {
		got, outcome, err := Alternate(v.Flows)
		if (err == nil) != (v.Miller != nil) {
			t.Fatalf("%s: %v", v.Name, err)
		}
		t.Logf("%s: %+v", v.Name, outcome)
		if strings.HasPrefix(v.Name, "example") && !outcome.Converged {
			t.Errorf("%s did not converge in %d rounds", v.Name, outcome.Rounds)
		}
		if outcome.Converged {
			wantRates(t, v.Name, got, v.Miller, 1e-6)
		}
	}
}

func TestAlternateAdmitsFailure(t *testing.T) {
	// The optimum's dummy rate is under the least that the iteration allows.
	got, outcome, err := Alternate(slices.Repeat([]Flow{{Private: true, Sigma: 1000}}, 2))
	if err != nil || outcome.Converged || outcome.Rounds == 0 || len(got) != 2 {
		t.Errorf("%v, %+v, %v", got, outcome, err)
	}
}

func BenchmarkMiller4096(b *testing.B) {
	flows := manyFlows()
	for b.Loop() {
		if _, err := AllocateMiller(flows); err != nil {
			b.Fatal(err)
		}
	}
}
