package daemon

import (
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// A notifier talks to systemd, if that started us, from a goroutine of its own.
type notifier struct {
	*outbox[string]
	period time.Duration // of the watchdog, or 0
	petted time.Time
}

func startNotifier(notify func(string)) *notifier {
	limit, _ := systemd.SdWatchdogEnabled(false) // 0 if there is none
	return &notifier{outbox: newOutbox(64, notify), period: limit / 4}
}

// pet keeps systemd from restarting the daemon, which it does if the supervisor or the clock is stuck.
func (n *notifier) pet(healthy bool) {
	if n.period > 0 && healthy && time.Since(n.petted) >= n.period {
		n.send(systemd.SdNotifyWatchdog)
		n.petted = time.Now()
	}
}
