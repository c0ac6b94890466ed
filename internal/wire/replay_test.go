package wire

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

func TestTheReplayWindowAgreesWithASetOfAllNumbers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		span := rapid.SampledFrom([]int64{64, MaxReplaySpan}).Draw(t, "span")
		first := rapid.SampledFrom([]int64{0, 77, math.MaxUint32 - 100}).Draw(t, "first")
		edges := rapid.SampledFrom([]int64{-span, 1 - span, MaxReplaySpan - 1, MaxReplaySpan, MaxReplaySpan + 1})
		steps := rapid.SliceOfN(rapid.OneOf(rapid.Int64Range(-5, 5), rapid.Int64Range(-2*span, 2*span), edges), 100, 300)

		var w ReplayWindow
		w.Restart(uint32(first))
		newest, seen := first-1, map[int64]bool{}
		for _, step := range steps.Draw(t, "steps") {
			number := newest + step
			want := step > -span && !seen[number]
			if want {
				seen[number] = true
				newest = max(newest, number)
			}
			if got := w.Admit(uint32(number), int32(span)); got != want || w.Newest() != uint32(newest) {
				t.Fatalf("%d: admitted %v with the newest at %d, want %v and %d", number, got, w.Newest(), want, uint32(newest))
			}
		}
	})
}
