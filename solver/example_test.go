package solver_test

import (
	"errors"
	"fmt"
	"log"

	"pfshaper/solver"
)

// Two private flows share a link with an open one. The tighter deadline costs more dummies.
func ExampleAllocate() {
	flows := []solver.Flow{
		{Private: true, Sigma: 5},  // a mean wait of at most 5 slots
		{Private: true, Sigma: 50}, // and of at most 50
		{Cap: 0.2},                 // no dummies, and at most a fifth of the link
	}
	rates, err := solver.Allocate(flows)
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range rates {
		fmt.Printf("real %.3f, dummy %.3f\n", r.P, r.D)
	}
	// Output:
	// real 0.385, dummy 0.056
	// real 0.353, dummy 0.006
	// real 0.200, dummy 0.000
}

// A deadline of half a slot takes half the link before it carries anything, so two of them do not fit.
func ExampleAllocate_infeasible() {
	tight := solver.Flow{Private: true, Sigma: 0.5}
	_, err := solver.Allocate([]solver.Flow{tight, tight})
	fmt.Println(errors.Is(err, solver.ErrInfeasible))
	// Output: true
}

// A schedule needs whole numbers: G slots in every Tau.
func ExampleRatios() {
	flows := []solver.Flow{{Weight: 1}, {Weight: 3}}
	rates, err := solver.Allocate(flows)
	if err != nil {
		log.Fatal(err)
	}
	ratios, err := solver.Ratios(flows, rates)
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range ratios {
		fmt.Printf("%d in %d\n", r.G, r.Tau)
	}
	// Output:
	// 1 in 4
	// 3 in 4
}
