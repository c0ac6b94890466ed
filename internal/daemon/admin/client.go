package admin

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/report"
	"pfshaper/loader"
)

// patience is longer than anything that a healthy daemon waits for.
const patience = 3 * time.Second

// Look returns an interface's status: the daemon's own or, with none that answers, what the kernel shows.
func Look(iface string) (*report.Report, error) {
	answer, silence := Ask(iface, Request{Op: Status}, patience)
	if silence == nil && answer.Report != nil {
		return answer.Report, nil
	}
	found, err := loader.Inspect(iface)
	if err != nil {
		return nil, err
	}
	r := &report.Report{Iface: iface, State: report.Off}
	if found.Gate || found.Lockdown {
		r.State = report.Blocked
		r.Warnings = append(r.Warnings, fmt.Sprintf("private traffic on %s is dropped: start pfshaperd to shape it again, "+
			"or run 'pfshaper unload --iface %[1]s' to let it out unshaped", iface))
	}
	if found.Gate && len(found.Ahead) > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%s runs ahead of the gate, and may let private traffic out", found.Ahead[0]))
	}
	if silence != nil && !errors.Is(silence, ErrNoDaemon) {
		r.Warnings = append(r.Warnings, silence.Error())
	}
	return r, nil
}

// Remove restores an interface, whatever state it is in. A daemon is asked to do that and exit;
// one that is stopped or stuck is killed.
func Remove(iface string) error {
	asked := time.Now()
	for {
		lock, err := rundir.Claim(iface)
		busy, isBusy := errors.AsType[*rundir.BusyError](err)
		switch {
		case err == nil:
			defer lock.Release()
			os.Remove(rundir.Path(iface, "sock"))
			return loader.Unload(iface)
		case !isBusy:
			return err
		case time.Since(asked) < patience:
			_, _ = Ask(iface, Request{Op: Unload}, patience) // whatever it leaves undone is done above
		case busy.PID <= 0 || time.Since(asked) > 3*patience:
			return fmt.Errorf("the pfshaperd for %s does not answer and cannot be killed from here; end it, then unload again", iface)
		default:
			_ = unix.Kill(busy.PID, unix.SIGKILL) // it may just have left
		}
		time.Sleep(10 * time.Millisecond)
	}
}
