package rt

// A real-time thread that never sleeps would starve the kernel's own, and then be throttled for 50 ms at a time.
// An ordinary one waits milliseconds for a busy CPU, which shows on the link. So the priority is given up only
// while it must be: not for one stall, and not at the three quarters of a CPU that spacing a fast link takes.
const (
	dutyWindow  = 100e6
	demoteAbove = 0.90
	restoreAt   = 0.85
	demoteAfter = 2 // windows in a row
)

// A duty is how much of the time a thread is awake.
type duty struct {
	since, slept int64
	over         int // windows in a row
	excessive    bool
}

// review reports whether excessive has changed.
func (d *duty) review(now int64) (changed bool) {
	span := now - d.since
	if span <= dutyWindow {
		return false
	}
	awake, was := 1-float64(d.slept)/float64(span), d.excessive
	d.since, d.slept = now, 0
	if d.over++; awake <= demoteAbove {
		d.over = 0
	}
	d.excessive = d.over >= demoteAfter || was && awake >= restoreAt
	return d.excessive != was
}
