package pace_test

import (
	"testing"

	"pfshaper/internal/pace"
	"pfshaper/internal/pairing"
)

func TestPairingHasTheSameLeastFrame(t *testing.T) {
	if pairing.MinFrame != pace.MinPairedFrame {
		t.Errorf("pairing.MinFrame is %d, and pace.MinPairedFrame is %d", pairing.MinFrame, pace.MinPairedFrame)
	}
}
