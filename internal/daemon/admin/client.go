package admin

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/loader"
)

// answerTimeout is longer than anything that a healthy daemon waits for.
const answerTimeout = 3 * time.Second

// Look returns an interface's status: the daemon's own or, with none that answers, what the kernel shows.
func Look(iface string) (*status.Report, error) {
	answer, unanswered := Ask(iface, Request{Op: Status}, answerTimeout)
	if unanswered == nil && answer.Report != nil {
		answer.Report.Advise()
		return answer.Report, nil
	}
	found, err := loader.Inspect(iface)
	if err != nil {
		return nil, err
	}
	if errors.Is(unanswered, ErrNoDaemon) {
		unanswered = nil
	}
	r, err := reportFindings(iface, found, unanswered)
	if err != nil {
		return nil, err
	}
	if setUp, _ := record.Of(iface); setUp != nil { // the commands that need a damaged one say so
		describeSetUp(r, setUp, unanswered)
	}
	if until := network.PausedUntil(iface); !until.IsZero() {
		r.State, r.Paused, r.Connection = status.Paused, true, status.Paused
		r.Warnings = slices.Insert(r.Warnings, 0, status.PauseWarning(until))
	}
	r.Advise()
	return r, nil
}

// describeSetUp is for a machine whose daemon does not answer. Its remedy is always 'pfshaper up', which the verdict names.
func describeSetUp(r *status.Report, setUp *record.Record, unanswered error) {
	r.Role = network.RoleOf(setUp)
	r.Warnings = slices.DeleteFunc(r.Warnings, func(status.Warning) bool { return r.State == status.Blocked && unanswered == nil })
	for i := range r.Warnings {
		r.Warnings[i].Remedy = ""
	}
	if setUp.Client == nil {
		return
	}
	r.Connection = status.Unreachable
	if r.State == status.Off {
		r.Connection = status.Down
	} else if !network.HasTable(setUp) {
		r.State = status.Exposed
		r.Warn(status.Warnf("the kill switch is not loaded, and no daemon puts it back"))
	}
}

// reportFindings says what becomes of private traffic while no daemon answers. unanswered is nil if none is running.
func reportFindings(iface string, found loader.Findings, unanswered error) (*status.Report, error) {
	r := &status.Report{Iface: iface}
	switch {
	case found.Holds():
		r.State = status.Blocked
		r.Warn(status.Warnf("private traffic on %s is dropped", iface).
			Remedyf("start pfshaperd to shape it again, or run 'pfshaper unload --iface %s' to let it out unshaped", iface))
	case found.Gate:
		r.State = status.Exposed
		r.Warn(status.Warnf("%s runs ahead of the gate, and may let private traffic out", found.Ahead[0]).
			Remedyf("start pfshaperd, which moves the gate back"))
	case len(found.Unidentified) > 0:
		return nil, unidentified(iface, found)
	case found.Lockdown, unanswered != nil:
		r.State = status.Exposed
		r.Warn(status.Warnf("%s has no gate and no lockdown rule that holds it, so private traffic leaves unshaped", iface).
			Remedyf("start pfshaperd anew"))
	default:
		r.State = status.Off
	}
	if unanswered != nil {
		r.Warn(status.WarningOf(unanswered))
	}
	return r, nil
}

func unidentified(iface string, found loader.Findings) error {
	return fmt.Errorf("cannot tell whether the traffic of %s is blocked: %s may be a gate whose record is lost, and reading its name "+
		"takes CAP_SYS_ADMIN; run this again as root with all capabilities", iface, strings.Join(found.Unidentified, " or "))
}

// Remove restores an interface, whatever state it is in. A daemon is asked to do that and exit.
func Remove(iface string) error {
	lock, err := displace(iface, func(int) { _, _ = Ask(iface, Request{Op: Unload}, answerTimeout) }) // whatever it leaves undone is done here
	if err != nil {
		return err
	}
	defer lock.Release()
	os.Remove(rundir.Path(iface, "sock"))
	return unload(iface)
}

// Stop ends an interface's daemon, if one runs, and leaves its traffic blocked.
func Stop(iface string) error {
	lock, err := displace(iface, func(pid int) {
		if pid > 0 {
			_ = unix.Kill(pid, unix.SIGUSR2) // it may just have left
		}
	})
	if err == nil {
		lock.Release()
	}
	return err
}

// displace takes an interface's lock. It asks a daemon to leave, and kills one that is stopped or stuck.
func displace(iface string, ask func(pid int)) (*rundir.Lock, error) {
	asked := time.Now()
	for {
		lock, err := rundir.Claim(iface)
		busy, isBusy := errors.AsType[*rundir.BusyError](err)
		switch {
		case !isBusy:
			return lock, err
		case time.Since(asked) < answerTimeout:
			ask(busy.PID)
		case busy.PID <= 0 || time.Since(asked) > 3*answerTimeout:
			return nil, fmt.Errorf("the pfshaperd for %s does not answer and cannot be killed from here; end it, then try again", iface)
		default:
			_ = unix.Kill(busy.PID, unix.SIGKILL) // it may just have left
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// unload succeeds only if it is sure that no gate is left.
func unload(iface string) error {
	if err := loader.Unload(iface); err != nil {
		return err
	}
	found, err := loader.Inspect(iface)
	if err == nil && len(found.Unidentified) > 0 {
		return unidentified(iface, found)
	}
	return err
}
