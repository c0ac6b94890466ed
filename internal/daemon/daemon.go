// Package daemon supervises the shaping of one interface.
//
// One goroutine owns everything but the data path. It does not follow events one by one: on any
// change, and twice a second, it looks at the host and makes what runs fit what it sees.
//
//	waiting  the device is missing or down; if it exists, it has its gate
//	shaping  the gate is first on the hook, and the clock is beating
//	blocked  the device cannot be shaped as it is; the gate drops private traffic
package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/rundir"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// guardPeriod is how often the gate's place and the lockdown rule are checked.
	guardPeriod = 100 * time.Millisecond
	// surveyPeriod is how often the whole host is looked at; it grows with the number of peers.
	surveyPeriod = 500 * time.Millisecond
	// settleTime spaces the looks that a storm of events asks for.
	settleTime = 20 * time.Millisecond
)

// Options are the daemon's command line.
type Options struct {
	Iface     string
	Config    string // a path; empty for the interface's default file, which need not exist
	Overrides policy.Overrides
	Host      string
	Wait      bool
	Log       *slog.Logger
	Notice    func(text string) // shows the start-up message
}

type daemon struct {
	Options
	settings
	seniority seniority

	device   host.Device // as last seen; Index is 0 while it is missing
	plan     *policy.Plan
	planned  policy.Facts // what plan was last tried for
	unfit    bool         // that try failed, and plan is an older one
	session  *session     // nil while the device is missing
	fault    error        // why the device is not shaped, or runs an outdated plan
	unguard  error        // why the lockdown rule is not as it should be
	started  time.Time
	surveyed time.Time
	swept    *policy.Plan // the last plan whose garbage was given back
	sweptAt  time.Time

	extras   extras
	notified string // the last start-up message
	logged   journal
}

// Run shapes until a signal or a request ends it. signals carries SIGHUP, SIGUSR2 and those that mean stop.
func Run(o Options, signals <-chan os.Signal) error {
	d := &daemon{Options: o, started: time.Now()}
	if err := d.prepare(); err != nil {
		return err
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
	defer d.extras.close()
	if err := d.start(); err != nil {
		return err
	}
	notify(systemd.SdNotifyReady)
	return d.loop(signals, changed, server.Calls)
}

// prepare finds all that is wrong with the command line and the file, before the kernel is touched.
func (d *daemon) prepare() (err error) {
	if d.settings, err = readSettings(d.Options); err != nil {
		return cli.Usage(err)
	}
	device, err := host.Gather(d.Iface, d.Host, d.config.Users())
	switch missing := errors.Is(err, host.ErrNoDevice); {
	case missing && d.Wait && rundir.CheckName(d.Iface) == nil:
		device = host.Device{}
	case missing:
		return cli.Usagef("%w (--wait waits for one that is created later)", err)
	case errors.Is(err, host.ErrUnsupported):
		return cli.Usage(err)
	case err != nil:
		return err
	}
	d.device = device
	d.planned = d.facts()
	if d.plan, err = d.config.Plan(d.planned); err != nil {
		return cli.Usage(err)
	}
	if !rt.SharedWithKernel() {
		return errors.New("this process has a time namespace with its own monotonic clock, which the gate cannot read; run pfshaperd outside it")
	}
	if !host.Privileged() {
		return fmt.Errorf("shaping %s needs root: run 'sudo pfshaperd --iface %[1]s' ('pfshaper plan' works without)", d.Iface)
	}
	return nil
}

// start succeeds whole, or leaves what it found: nothing, or an earlier daemon's gate.
func (d *daemon) start() error {
	found, err := loader.Inspect(d.Iface)
	if err != nil {
		return err
	}
	err = d.extras.apply(d.plan)
	if err == nil && d.device.Index != 0 {
		err = d.open()
	}
	if err == nil {
		err = d.guard()
	}
	if err != nil {
		d.closeSession()
		if !found.Gate {
			err = errors.Join(err, loader.Detach(d.Iface))
		}
		return err
	}
	if found.Gate {
		d.Log.Info("took over the gate of an earlier daemon")
	}
	d.survey()
	return nil
}

func (d *daemon) loop(signals <-chan os.Signal, changed <-chan struct{}, calls <-chan admin.Call) error {
	ticker := time.NewTicker(guardPeriod)
	defer ticker.Stop()
	dog := newWatchdog()
	for {
		select {
		case sig := <-signals:
			switch sig {
			case syscall.SIGHUP:
				_ = d.change(d.reload) // which logs the outcome
			case syscall.SIGUSR2:
				return d.leave()
			default:
				if d.plan.Lockdown {
					return d.leave()
				}
				return d.unload()
			}
		case call := <-calls:
			if call.Op == admin.Unload {
				err := d.unload()
				call.Reply(admin.Answer{})
				return err
			}
			call.Reply(d.answer(call.Request))
		case <-changed:
			time.Sleep(settleTime - time.Since(d.surveyed))
			d.survey()
		case <-ticker.C:
			d.patrol()
			dog.pet(d.session == nil || d.session.engine == nil || d.session.beating())
		}
	}
}

func (d *daemon) answer(r admin.Request) admin.Answer {
	var err error
	switch r.Op {
	case admin.Status:
		d.survey() // so that the answer is true now, and not half a second ago
	case admin.Reload:
		err = d.change(d.reload)
	case admin.Rate:
		err = d.change(func() (settings, error) { return d.withRate(d.Options, r.Rate) })
	default:
		err = cli.Usagef("this pfshaperd (%s) does not know the request %q", cli.Version(), r.Op)
	}
	if err != nil {
		return admin.Answer{Error: err.Error(), Code: cli.Code(err)}
	}
	return admin.Answer{Report: d.report()}
}

// leave exits with the gate in place.
func (d *daemon) leave() error {
	notify(systemd.SdNotifyStopping)
	d.closeSession()
	d.Log.Warn("stopped; private traffic stays blocked until pfshaperd starts again", "to_unblock", "pfshaper unload --iface "+d.Iface)
	return nil
}

// unload exits with the host as it was.
func (d *daemon) unload() error {
	notify(systemd.SdNotifyStopping)
	d.closeSession()
	if err := loader.Unload(d.Iface); err != nil {
		return fmt.Errorf("%w; run 'pfshaper unload --iface %s'", err, d.Iface)
	}
	d.Log.Info("stopped; traffic is no longer shaped")
	return nil
}

func (d *daemon) closeSession() {
	if d.session != nil {
		d.session.close()
		d.session = nil
	}
}
