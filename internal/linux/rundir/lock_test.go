package rundir_test

import (
	"errors"
	"net"
	"os"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/rundir"
)

func inNamespace(t *testing.T, test func()) {
	labtest.Check(t, labtest.Pair(t).Near.Do(func() error { test(); return nil }))
}

func wantBusy(t *testing.T, when string) *rundir.BusyError {
	t.Helper()
	lock, err := rundir.Claim(netlab.Eth)
	busy, ok := errors.AsType[*rundir.BusyError](err)
	if !ok {
		t.Errorf("%s: Claim gives %v, want the interface to be busy", when, err)
		lock.Release()
		return &rundir.BusyError{}
	}
	return busy
}

func TestTheLockHoldsWithoutItsFile(t *testing.T) {
	inNamespace(t, func() {
		lock := labtest.Must(rundir.Claim(netlab.Eth))(t)
		labtest.Check(t, os.Remove(rundir.Path(netlab.Eth, "lock")))
		if busy := wantBusy(t, "with the file gone"); busy.PID != os.Getpid() || !slices.Equal(rundir.Claimed(), []string{netlab.Eth}) {
			t.Errorf("the holder is process %d, and %q are claimed", busy.PID, rundir.Claimed())
		}
		lock.Release()
		labtest.Must(rundir.Claim(netlab.Eth))(t).Release()
	})
}

// A daemon holds only the file if another user has taken the socket's name.
func TestALockedFileAloneIsHonoured(t *testing.T) {
	inNamespace(t, func() {
		labtest.Check(t, os.MkdirAll(rundir.Dir, 0o700))
		file := labtest.Must(os.Create(rundir.Path(netlab.Eth, "lock")))(t)
		defer os.Remove(file.Name())
		defer file.Close()
		labtest.Check(t, unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
		wantBusy(t, "with the file locked")
		if claimed := rundir.Claimed(); claimed != nil {
			t.Errorf("the failed claim left the socket of %q", claimed)
		}
	})
}

func TestAnotherUsersSocketIsNoLock(t *testing.T) {
	inNamespace(t, func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		const keep = ^uintptr(0)
		setEUID := func(uid uintptr) { // of this thread alone
			if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, keep, uid, keep); errno != 0 {
				t.Error(errno)
			}
		}
		setEUID(1234)
		stranger, err := net.Listen("unix", rundir.Abstract(netlab.Eth, "lock"))
		setEUID(0)
		labtest.Check(t, err)
		defer stranger.Close()
		if claimed := rundir.Claimed(); claimed != nil {
			t.Errorf("%q count as claimed", claimed)
		}
		labtest.Must(rundir.Claim(netlab.Eth))(t).Release()
	})
}
