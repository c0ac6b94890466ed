package decoder

import "gonum.org/v1/gonum/stat/distuv"

// atLeast is the probability of k or more successes in n trials that each succeed with probability p.
// It goes through the beta distribution, since one minus the binomial's CDF would round a small result to 0.
func atLeast(k, n int, p float64) float64 {
	if k == 0 {
		return 1
	}
	return distuv.Beta{Alpha: float64(k), Beta: float64(n - k + 1)}.CDF(p)
}

// interval is Clopper and Pearson's 95% interval for k successes in n trials.
func interval(k, n int) (low, high float64) {
	lowEnd := func(k int) float64 {
		if k == 0 {
			return 0
		}
		return distuv.Beta{Alpha: float64(k), Beta: float64(n - k + 1)}.Quantile(0.025)
	}
	return lowEnd(k), 1 - lowEnd(n-k)
}
