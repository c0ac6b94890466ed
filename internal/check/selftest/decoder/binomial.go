package decoder

import "math"

// atLeast is the probability of k or more successes in n trials, for 0 < p < 1.
func atLeast(k, n int, p float64) float64 {
	logFactorial := func(n int) float64 { v, _ := math.Lgamma(float64(n + 1)); return v }
	sum := 0.0
	for i := k; i <= n; i++ {
		sum += math.Exp(logFactorial(n) - logFactorial(i) - logFactorial(n-i) + float64(i)*math.Log(p) + float64(n-i)*math.Log1p(-p))
	}
	return min(sum, 1)
}

// interval is Clopper and Pearson's 95% interval for k successes in n trials.
func interval(k, n int) (low, high float64) {
	lowEnd := func(k int) float64 {
		low, high := 0.0, 1.0
		for range 40 {
			if mid := (low + high) / 2; atLeast(k, n, mid) < 0.025 {
				low = mid
			} else {
				high = mid
			}
		}
		return low
	}
	return lowEnd(k), 1 - lowEnd(n-k)
}
