package parallel

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
)

func TestEach(t *testing.T) {
	calls := make([]int, 1000)
	if err := Each(t.Context(), len(calls), func(i int) error { calls[i]++; return nil }); err != nil || slices.Min(calls) != 1 || slices.Max(calls) != 1 {
		t.Errorf("%v: from %d to %d calls each", err, slices.Min(calls), slices.Max(calls))
	}
	var started atomic.Int64
	failure := errors.New("failure")
	if err := Each(t.Context(), 1e6, func(int) error { started.Add(1); return failure }); err != failure || started.Load() > 1e4 {
		t.Errorf("%v after %d calls", err, started.Load())
	}
	ctx, cancel := context.WithCancel(t.Context())
	if err := Each(ctx, 1e6, func(int) error { cancel(); return nil }); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}
