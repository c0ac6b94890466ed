package setup

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/units"
)

// longestPause keeps a slip of the finger from leaving a machine open for days.
const longestPause = 24 * time.Hour

// Pause lets new connections and DNS go outside the tunnel for a while. A length of 0 ends a pause.
//
// No process has to end it. The kernel stops matching the rule at a date, which holds across a suspend,
// or when a timer runs out, which holds if the clock is set back. A reboot loads the table without the rule.
// It takes no lock, since the refresher may hold that for long on just the networks that call for a pause.
func (m *Machine) Pause(ctx context.Context, length time.Duration) error {
	if length > longestPause {
		return cli.Usagef("a pause lasts at most 24 hours; 'sudo pfshaper leave' opens the machine for good")
	}
	r, err := m.find()
	if err != nil {
		return err
	} else if r == nil || r.Client == nil {
		return errors.New("there is no kill switch to pause, since this machine has not joined a server")
	}
	if !m.hasTable(r) {
		return errors.New("there is nothing to pause, since the kill switch is not loaded; 'sudo pfshaper join' starts it")
	}
	length = (length + time.Second - 1).Truncate(time.Second)
	end := m.Now().Add(length + time.Second).Truncate(time.Second)
	closing := fmt.Sprintf("flush chain inet %s pause; flush set inet %[1]s pause_timer", r.table())
	script := closing
	if length > 0 {
		script += fmt.Sprintf("; add element inet %s pause_timer { ipv4 timeout %ds, ipv6 timeout %[2]ds }"+
			"; add rule inet %[1]s pause meta time < %[3]d meta nfproto @pause_timer goto paused", r.table(), int(length.Seconds()), end.Unix())
	}
	if _, err := m.attempt(ctx, func(c *change) error {
		// The note for status goes first, so that there is never a pause without one.
		if _, err := c.write(r.runFile("pause"), fmt.Sprintln(end.Unix())); err != nil {
			return err
		}
		c.undo = append(c.undo, func() error { return c.run("nft", closing) })
		if err := c.run("nft", script); err != nil || length > 0 {
			return err
		}
		return c.remove(r.runFile("pause"))
	}); err != nil || !m.sayOutcome(true) {
		return err
	}
	if length == 0 {
		m.sayf("The kill switch is closed.")
		return nil
	}
	m.sayf("The kill switch is open for %s, until %s. New connections and DNS now go outside the tunnel.\n"+
		"This traffic shows: the network sees where it goes, when, and how much.\n"+
		"The switch closes by itself; 'sudo pfshaper pause 0' closes it now.", units.FormatTime(length), end.Format(time.TimeOnly))
	return nil
}

// PauseWarning returns a warning for status while an interface's kill switch is open, and otherwise nothing.
func (m *Machine) PauseWarning(iface string) string {
	seconds, err := strconv.ParseInt(strings.TrimSpace(m.text((&record{Iface: iface}).runFile("pause"))), 10, 64)
	if end := time.Unix(seconds, 0); err == nil && m.Now().Before(end) {
		return fmt.Sprintf("the kill switch is paused until %s, so new connections leave outside the tunnel and show; 'pfshaper pause 0' ends that", end.Format(time.TimeOnly))
	}
	return ""
}
