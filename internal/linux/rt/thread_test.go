package rt

import (
	"bytes"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab/labtest"
)

// alone runs the test again in a process of its own, whose priorities it may change, and reports whether this is that one.
func alone(t *testing.T) bool {
	if os.Geteuid() != 0 {
		labtest.Missing(t, "root")
	}
	if os.Getenv("RT_TEST_ALONE") != "" {
		runtime.GOMAXPROCS(Processors)
		return true
	}
	child := exec.Command(os.Args[0], "-test.v", "-test.run", "^"+t.Name()+"$")
	child.Env = append(os.Environ(), "RT_TEST_ALONE=1")
	if out, err := child.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	} else if bytes.Contains(out, []byte("--- SKIP")) {
		t.Skipf("%s", out)
	}
	return false
}

// expectPriorities waits until the guard has given the clock, which calls it, and the other threads their class.
func expectPriorities(t *testing.T, when string, thread *Thread, realTime bool) {
	t.Helper()
	awaitGuard(atomic.LoadUint32(&orders.given))
	tasks, err := os.ReadDir("/proc/self/task")
	labtest.Check(t, err)
	guards := 0
	for _, task := range tasks {
		tid, _ := strconv.Atoi(task.Name())
		var want uint32
		if realTime {
			want = otherPriority
			if tid == unix.Gettid() && runtime.NumCPU() > 1 {
				want++
			}
		}
		attr, err := unix.SchedGetAttr(tid, 0)
		labtest.Check(t, err)
		if attr.Priority == guardPriority {
			guards++
		} else if attr.Priority != want {
			t.Errorf("%s: thread %d has the real-time priority %d, want %d", when, tid, attr.Priority, want)
		}
	}
	if guards != 1 || thread.RealTime() != realTime {
		t.Errorf("%s: %d threads outrank the clock, and RealTime says %v", when, guards, thread.RealTime())
	}
}

// enterPinned makes the caller a real-time clock on one CPU.
func enterPinned(t *testing.T) *Thread {
	thread := Enter()
	if !thread.RealTime() {
		labtest.Missing(t, "real-time priority")
	}
	labtest.Check(t, thread.Pin(labtest.FirstCPU(t)))
	expectPriorities(t, "at first", thread, true)
	return thread
}

// idle sleeps as a clock does until the process is real-time again.
func idle(t *testing.T, thread *Thread) {
	for thread.duty.excessive || !thread.RealTime() {
		thread.Sleep(thread.Now() + 5e6)
		thread.Rest(0)
	}
	awaitGuard(tellGuard(false)) // so that the guard is through the list
	expectPriorities(t, "afterwards", thread, true)
}

// spinUnseen spins until the thread is demoted. Go cannot preempt it, so a collector that wants to stop the world waits for it.
//
//go:nosplit
//go:norace
func spinUnseen() {
	for {
		if policy, _, _ := syscall.RawSyscall6(unix.SYS_SCHED_GETSCHEDULER, 0, 0, 0, 0, 0, 0); policy == unix.SCHED_NORMAL {
			return
		}
	}
}

// If the guard fails, the kernel kills the process at RLIMIT_RTTIME, and the test with it.
func TestAStuckClockIsDemotedWhileTheWorldIsStopped(t *testing.T) {
	if !alone(t) {
		return
	}
	thread := enterPinned(t)
	var limit, files unix.Rlimit
	labtest.Check(t, unix.Getrlimit(unix.RLIMIT_RTTIME, &limit))
	if limit.Max > 5e6 {
		t.Fatalf("RLIMIT_RTTIME is %+v", limit)
	}
	time.AfterFunc(10*time.Millisecond, runtime.GC)
	// The guard must not need a descriptor either.
	labtest.Check(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &files))
	labtest.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: files.Max}))
	spinUnseen()
	labtest.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &files))
	if thread.RealTime() {
		t.Error("RealTime is out of date")
	}
	idle(t, thread)
}

func TestAnotherThreadThatSpinsIsDemoted(t *testing.T) {
	if !alone(t) {
		return
	}
	thread := enterPinned(t)
	demoted := make(chan struct{})
	go func() { spinUnseen(); close(demoted) }()
	<-demoted
	for thread.RealTime() { // the guard may still be on its way through the list
		time.Sleep(time.Millisecond)
	}
	idle(t, thread)
}

// The collector spins until the clock has stopped for it. Were it left real-time on the clock's CPU, neither would move again.
func TestAnOverloadedClockTakesTheProcessWithIt(t *testing.T) {
	if !alone(t) {
		return
	}
	thread := enterPinned(t)
	work := func() {
		thread.Spin(thread.Now() + 200e3)
		thread.Rest(0)
	}
	for !thread.duty.excessive {
		work()
	}
	var collected atomic.Bool
	go func() {
		for range 200 {
			runtime.GC()
		}
		collected.Store(true)
	}()
	for !collected.Load() {
		work()
	}
	expectPriorities(t, "overloaded", thread, false)
	idle(t, thread)
}

func TestUnpinningRestoresTheCPUs(t *testing.T) {
	runtime.LockOSThread()
	var thread Thread
	var before, now unix.CPUSet
	labtest.Check(t, unix.SchedGetaffinity(0, &before))
	cpu := labtest.FirstCPU(t)
	var one unix.CPUSet
	one.Set(cpu)
	// As if the clock had been given the first thread.
	labtest.Check(t, unix.SchedSetaffinity(unix.Getpid(), &one))
	defer unix.SchedSetaffinity(unix.Getpid(), &before)
	labtest.Check(t, unix.SchedSetaffinity(0, &before))

	for _, step := range []struct {
		cpu   int
		fails bool
		want  unix.CPUSet
	}{{-1, false, before}, {cpu, false, one}, {cpu, false, one}, {1023, true, one}, {-1, false, before}} {
		err := thread.Pin(step.cpu)
		labtest.Check(t, unix.SchedGetaffinity(0, &now))
		if (err != nil) != step.fails || now != step.want {
			t.Errorf("Pin(%d): %v, and %d CPUs, want %d", step.cpu, err, now.Count(), step.want.Count())
		}
	}
}

func TestListingThreadsFindsThemAllAndDoesNotAllocate(t *testing.T) {
	const n = 100 // more than one read of the directory holds
	tids, done := make(chan int), make(chan struct{})
	defer close(done)
	missing := map[int]bool{}
	for range n {
		go func() {
			runtime.LockOSThread()
			tids <- unix.Gettid()
			<-done
		}()
		missing[<-tids] = true
	}
	var list threadList
	labtest.Check(t, list.open())
	defer unix.Close(list.fd)
	allocs := testing.AllocsPerRun(20, func() {
		list.rewind()
		for tid := list.next(); tid != 0; tid = list.next() {
			delete(missing, tid)
		}
	})
	if allocs != 0 || len(missing) > 0 {
		t.Errorf("%v allocations, and missed the threads %v", allocs, missing)
	}
}
