package netlab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Process is a program running on a host.
type Process struct {
	cmd      *exec.Cmd
	done     chan struct{}
	out, err transcript
}

// A transcript collects a stream, and may be read meanwhile.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// Start starts cmd inside the namespace, and collects those of its output streams that are not set.
// The program gets no signal from the terminal. It is ended when the lab closes or this process dies.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.out
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.err
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGTERM
	cmd.WaitDelay = time.Second
	started := make(chan error, 2)
	go func() {
		defer close(p.done)
		// The parent-death signal follows the thread that forked, so that thread stays until the end.
		started <- h.Do(func() error {
			if err := cmd.Start(); err != nil {
				return err
			}
			started <- nil
			return cmd.Wait()
		})
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s: %w", cmd.Path, err)
	}
	h.lab.onClose(func() { p.Stop(syscall.SIGTERM) })
	return p, nil
}

// A Result is what a finished program left.
type Result struct {
	Code     int // -1 if a signal ended it
	Out, Err string
}

// Run runs a program inside the namespace, for at most a minute. An exit code other than 0 is no error.
func (h *Host) Run(program string, args ...string) (Result, error) {
	p, err := h.Start(exec.Command(program, args...))
	if err != nil {
		return Result{}, err
	}
	return p.Wait(time.Minute)
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns what the program has written to standard error so far.
func (p *Process) Log() string { return p.err.String() }

// Signal sends a signal, unless the program has ended.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the program's end. After the limit it kills the program and returns an error.
func (p *Process) Wait(limit time.Duration) (Result, error) {
	var err error
	select {
	case <-p.done:
	case <-time.After(limit):
		p.Signal(syscall.SIGKILL)
		<-p.done
		err = fmt.Errorf("%s was still running after %v:\n%s", p.cmd.Path, limit, p.Log())
	}
	return Result{p.cmd.ProcessState.ExitCode(), p.out.String(), p.Log()}, err
}

// Stop sends a signal and returns the exit code. A program that does not end is killed, which gives -1.
func (p *Process) Stop(sig syscall.Signal) int {
	p.Signal(sig)
	p.Signal(syscall.SIGCONT)
	result, _ := p.Wait(20 * time.Second)
	return result.Code
}

// Usage is what a running program has taken.
type Usage struct {
	CPU      time.Duration // of all threads, in user and kernel mode
	Resident int64         // bytes
	Files    int           // open descriptors
}

// Usage measures the running program.
func (p *Process) Usage() (Usage, error) {
	dir := "/proc/" + strconv.Itoa(p.PID())
	stat, err := os.ReadFile(dir + "/stat")
	if err != nil {
		return Usage{}, err
	}
	files, err := os.ReadDir(dir + "/fd")
	if err != nil {
		return Usage{}, err
	}
	// proc_pid_stat(5) numbers the fields from 1. The second, the name, may hold anything.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	field := func(number int) int64 {
		n, _ := strconv.ParseInt(fields[number-3], 10, 64)
		return n
	}
	// The process's CPU clock, named as clock_getcpuclockid(3) does, counts nanoseconds. Its stat counts 10 ms.
	const schedulerClock = 2
	var cpu unix.Timespec
	err = unix.ClockGettime(int32(^p.PID()<<3|schedulerClock), &cpu)
	return Usage{time.Duration(cpu.Nano()), field(24) * int64(os.Getpagesize()), len(files)}, err
}
