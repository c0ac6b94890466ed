package rt

import (
	"bytes"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"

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
		// The kernel ends a real-time thread that spins for this many microseconds, so that a failure does not hang the machine.
		labtest.Check(t, unix.Setrlimit(unix.RLIMIT_RTTIME, &unix.Rlimit{Cur: 3e6, Max: 3e6}))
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

func expectPriorities(t *testing.T, when string, clock, others uint32) {
	t.Helper()
	tasks, err := os.ReadDir("/proc/self/task")
	labtest.Check(t, err)
	for _, task := range tasks {
		tid, _ := strconv.Atoi(task.Name())
		want := others
		if tid == unix.Gettid() {
			want = clock
		}
		attr, err := unix.SchedGetAttr(tid, 0)
		labtest.Check(t, err)
		if attr.Priority != want {
			t.Errorf("%s: thread %d has the real-time priority %d, want %d", when, tid, attr.Priority, want)
		}
	}
}

// The collector spins until the clock has stopped for it. Were it left real-time on the clock's CPU, neither would move again.
func TestAnOverloadedClockTakesTheProcessWithIt(t *testing.T) {
	if !alone(t) {
		return
	}
	thread := Enter()
	if !thread.RealTime() {
		labtest.Missing(t, "real-time priority")
	}
	labtest.Check(t, thread.Pin(labtest.FirstCPU(t)))
	expectPriorities(t, "at first", clockPriority(), otherPriority)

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
	expectPriorities(t, "overloaded", 0, 0)

	for thread.duty.excessive {
		thread.Sleep(thread.Now() + 5e6)
		thread.Rest(0)
	}
	expectPriorities(t, "afterwards", clockPriority(), otherPriority)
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
	if listed := eachThread(func(tid int) { delete(missing, tid) }); !listed || len(missing) > 0 {
		t.Errorf("listed %v, and missed the threads %v", listed, missing)
	}
	count := 0
	if allocs := testing.AllocsPerRun(10, func() { eachThread(func(int) { count++ }) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}
