package host

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"pfshaper/internal/linux/rt"
)

// SleepsDeeply reports whether the CPUs have an idle state that is slow to leave. Most virtual machines have none.
func SleepsDeeply() bool {
	states, _ := filepath.Glob("/sys/devices/system/cpu/cpu0/cpuidle/state*/latency")
	for _, state := range states {
		text, _ := os.ReadFile(state)
		wakeUS, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		if wakeUS > rt.QuickWakeUS {
			return true
		}
	}
	return false
}
