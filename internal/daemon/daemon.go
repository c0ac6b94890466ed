// Package daemon supervises the shaping of one interface.
//
// The supervisor does not follow events one by one. On any change, and twice a second, it looks at the host and makes
// what runs fit what it sees (reconcile.go), and from that it takes its state (state.go). The goroutines are:
//
//	supervisor   owns the plan, the kernel's objects and the table of peers
//	governor     owns the rates: pairing, presence and levels (governor.go)
//	keeper       owns the network of a machine that has been set up or has joined (machine.go)
//	engine       the clock's thread, and the receiver of the far ends' frames
//
// Whatever can wait on something outside has a goroutine of its own, which the supervisor never waits for: the log,
// the service manager, the configuration file, the spend file, metrics, and the answers to clients.
package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/rundir"
	"pfshaper/policy"
)

// Options are the daemon's command line.
type Options struct {
	Iface     string
	Config    string // a path; empty for the interface's default file, which need not exist
	Overrides policy.Overrides
	Host      string
	Wait      bool
	// Log and Notice, which shows the start-up message, must not block. They write to LogWriter, which may be nil in tests.
	LogWriter *LogWriter
	Log       *slog.Logger
	Notice    func(text string)
}

// Run shapes until a signal or a request ends it. signals carries SIGHUP, SIGUSR2 and those that mean stop.
func Run(o Options, signals <-chan os.Signal) error {
	s, err := newSupervisor(o, linux())
	if err != nil {
		return err
	}
	if r := s.machine.view.Record; r != nil && r.Down {
		o.Log.Warn("not starting, since 'pfshaper down' is in force; 'sudo pfshaper up' ends that")
		return nil
	}
	if !rt.SharedWithKernel() {
		return errors.New("this process has a time namespace with its own monotonic clock, which the gate cannot read; run pfshaperd outside it")
	}
	if !host.Privileged() {
		return fmt.Errorf("shaping %s needs root: run 'sudo pfshaperd --iface %[1]s' ('pfshaper plan' works without)", o.Iface)
	}
	lock, err := rundir.Claim(o.Iface)
	if err != nil {
		return err
	}
	defer lock.Release()
	changed, stopWatching, err := host.Watch()
	if err != nil {
		return err
	}
	defer stopWatching()
	server, err := admin.Listen(o.Iface)
	if err != nil {
		return err
	}
	defer server.Close()
	calls := make(chan call)
	go func() {
		for c := range server.Calls {
			calls <- call{c.Request, c.Reply}
		}
	}()
	return s.run(events{signals, changed, calls})
}
