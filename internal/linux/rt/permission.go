package rt

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// MayBeRealTime reports whether this process may give its threads the priorities that a clock needs.
func MayBeRealTime() bool {
	allowed := make(chan bool)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		before, err := unix.SchedGetAttr(0, 0)
		ok := err == nil && setPriority(0, guardPriority)
		if ok {
			_ = unix.SchedSetAttr(0, before, 0) // a thread may always go back to what it was
		}
		allowed <- ok
	}()
	return <-allowed
}
