//go:build soak

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// This file holds the soak's shortages: each takes something from the daemon, and gives it work to do meanwhile.

// A logPipe is the daemon's standard error. A goroutine reads it, except while paused is held.
type logPipe struct {
	fd     int
	paused sync.Mutex
	text   bytes.Buffer // under paused
}

// confine gives the soaker's daemons a small /run/pfshaper of their own, and a log pipe that the test can stop reading.
func (s *soaker) confine() {
	path := filepath.Join(s.TempDir(), "log")
	s.check(errors.Join(unix.Mkfifo(path, 0o600), os.MkdirAll("/run/pfshaper", 0o700)))
	s.log.fd = labtest.Must(unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))(s)
	s.program = withRun(s.T, "mount -t tmpfs -o size=64k none /run/pfshaper; exec 2>"+path).Daemon
	var reader sync.WaitGroup
	reader.Go(func() {
		for b := make([]byte, 1<<16); s.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
			s.log.paused.Lock()
			n, _ := unix.Read(s.log.fd, b)
			s.log.text.Write(bytes.ReplaceAll(b[:max(n, 0)], []byte{0}, nil))
			s.log.paused.Unlock()
		}
	})
	s.Cleanup(func() {
		reader.Wait()
		unix.Close(s.log.fd)
		if text := s.log.text.Bytes(); s.Failed() {
			s.Logf("the end of the daemons' log:\n%s", text[max(len(text)-4000, 0):])
		}
	})
}

// start runs a confined daemon with a new configuration.
func (s *soaker) start() {
	shaper := s.shaper(soakConfig())
	shaper.Daemon = s.program
	s.daemon = labtest.Start(s, shaper)
}

// rebuild makes the daemon set everything up anew, and waits until it has.
func (s *soaker) rebuild() {
	s.check(s.Near.Netlink.LinkDel(s.helpers()[0]))
	s.awaitState("shaping")
	s.reach(s.probes...)
}

func (s *soaker) withoutDescriptors() {
	var usual unix.Rlimit
	s.check(unix.Prlimit(s.daemon.PID(), unix.RLIMIT_NOFILE, nil, &usual))
	s.check(unix.Prlimit(s.daemon.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Max: usual.Max}, nil))
	s.daemon.Signal(syscall.SIGHUP)
	s.check(s.Near.Netlink.LinkDel(s.helpers()[0]))
	soakPause()
	s.check(unix.Prlimit(s.daemon.PID(), unix.RLIMIT_NOFILE, &usual, nil))
}

func (s *soaker) withFullRun() {
	filler := fmt.Sprintf("/proc/%d/root/run/pfshaper/filler", s.daemon.PID())
	defer os.Remove(filler)
	if err := os.WriteFile(filler, make([]byte, 128<<10), 0o600); !errors.Is(err, unix.ENOSPC) {
		s.Fatalf("filling /run: %v", err)
	}
	s.rewrite(s.daemon, soakConfig())
	s.control("reload")
	s.rebuild()
}

func (s *soaker) withFullLog() {
	s.log.paused.Lock()
	defer s.log.paused.Unlock()
	for err := error(nil); err == nil; {
		_, err = unix.Write(s.log.fd, []byte{0})
	}
	s.control("reload")
	s.rebuild()
}

func (s *soaker) reloadEmptyFile() {
	s.rewrite(s.daemon, "")
	if result := labtest.Must(s.daemon.Control("reload"))(s); result.Code != 2 {
		s.Errorf("a reload of an empty file: %+v, want exit code 2", result)
	}
	s.rewrite(s.daemon, soakConfig())
}

// displaceGate puts a program ahead of the gate until the gate is first again. The program hands every packet on,
// since one that let them out would leak for that moment, as the threat model says.
func (s *soaker) displaceGate() {
	next := labtest.Must(ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()}}))(s)
	defer next.Close()
	id, _ := labtest.Must(next.Info())(s).ID()
	index := s.device(s.Near, netlab.Eth).Attrs().Index
	s.check(s.Near.Do(func() error {
		other, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: next, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
		if errors.Is(err, ebpf.ErrNotSupported) {
			return nil // without tcx this event is an empty one
		} else if err != nil {
			return err
		}
		defer other.Close()
		return netlab.Await(s.Context(), eventual, func() error {
			found, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXEgress})
			if err == nil && found.Programs[0].ID == id {
				return errors.New("the gate is still behind the other program")
			}
			return err
		})
	}))
}

// rationCPU lets the daemon run for a fifth of every 100 ms, as a CPU quota does. A cgroup's own quota would not hold
// real-time threads. The daemon may step down or block, and a reload saves waiting for its timetable.
func (s *soaker) rationCPU() {
	for range 20 {
		s.daemon.Signal(syscall.SIGSTOP)
		time.Sleep(80 * time.Millisecond)
		s.daemon.Signal(syscall.SIGCONT)
		time.Sleep(20 * time.Millisecond)
	}
	s.control("reload")
}
