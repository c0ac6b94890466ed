package status

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"testing"
)

var twoClauses = Warning{Problem: "slots were missed; gaps show", Remedy: "lower the rate; or add a CPU"}

func TestAWarningCrossesTheSocketAsAValueAndIsPrintedAsALine(t *testing.T) {
	sent, err := json.Marshal(&Report{Warnings: []Warning{twoClauses}})
	var received Report
	if err = errors.Join(err, json.Unmarshal(sent, &received)); err != nil || !slices.Equal(received.Warnings, []Warning{twoClauses}) {
		t.Fatalf("received %#v, %v", received.Warnings, err)
	}
	var out bytes.Buffer
	var printed struct{ Warnings []string }
	want := []string{"slots were missed; gaps show; lower the rate; or add a CPU"}
	if err = errors.Join(received.WriteJSON(&out), json.Unmarshal(out.Bytes(), &printed)); err != nil || !slices.Equal(printed.Warnings, want) {
		t.Errorf("printed %q, %v", printed.Warnings, err)
	}
}

func TestAWrappedWarningKeepsItsRemedy(t *testing.T) {
	for err, want := range map[error]Warning{
		fmt.Errorf("wg0: %w", twoClauses):   {"wg0: " + twoClauses.Problem, twoClauses.Remedy},
		fmt.Errorf("%w, twice", twoClauses): {Problem: twoClauses.Error() + ", twice"},
		errors.New("one; two"):              {Problem: "one; two"},
	} {
		if got := WarningOf(err); got != want {
			t.Errorf("%q gave %#v", err, got)
		}
	}
}
