package main

import (
	"slices"
	"testing"

	"pfshaper/internal/status"
)

func TestRemediesKnowWhichCommandsNeedRoot(t *testing.T) {
	for name, c := range commands {
		needsRoot := slices.Contains([]group{groupSetup, groupChange, groupTry}, c.group) || name == "status" || name == "doctor"
		typed := "'pfshaper " + name + "'"
		if got := status.WithSudo(typed); (got != typed) != needsRoot {
			t.Errorf("%s becomes %s; mend rootCommand in internal/status/advice.go", typed, got)
		}
	}
}
