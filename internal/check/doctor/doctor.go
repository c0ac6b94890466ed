// Package doctor finds what would keep pfshaperd from working on this host, and says how to mend it.
// It changes nothing: what it must try out, it tries in a network namespace of its own.
package doctor

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A Verdict is the outcome of a check.
type Verdict string

// The verdicts.
const (
	OK      Verdict = "ok"
	Warn    Verdict = "warn" // the daemon runs, but protects or carries less than it could
	Fail    Verdict = "fail" // the daemon would not start, or traffic would be lost or leak
	Skipped Verdict = "skip" // it could not be checked
)

// A Check is one finding. Unless it is OK, it says how to mend the fault, or how to make the check possible.
type Check struct {
	Name    string  `json:"name"`
	Verdict Verdict `json:"verdict"`
	Found   string  `json:"found"`
	Why     string  `json:"why,omitempty"` // what is wanted, and what it is for
	Fix     string  `json:"fix,omitempty"`
}

func passed(name, format string, args ...any) Check {
	return Check{Name: name, Verdict: OK, Found: fmt.Sprintf(format, args...)}
}

// but turns a check into one that did not pass.
func (c Check) but(verdict Verdict, why, fix string) Check {
	c.Verdict, c.Why, c.Fix = verdict, why, fix
	return c
}

const useSudo = "run 'sudo pfshaper doctor'"

// A Diagnosis is all that the doctor found.
type Diagnosis struct {
	OK     bool    `json:"ok"` // no check failed
	Checks []Check `json:"checks"`
	Path   *Path   `json:"path,omitempty"`
}

// Options say what to examine.
type Options struct {
	Iface string     // "" for the host alone
	Path  netip.Addr // if valid, the address to probe
	Host  string     // as the daemon's --host

	// Config returns the configuration that a daemon would start with on an interface.
	Config func(iface string) (*policy.Config, error)
	// Progress is told of each step that takes seconds.
	Progress func(step string)
}

// Examine runs every check that applies. Its only error is the context's.
func Examine(ctx context.Context, o Options) (*Diagnosis, error) {
	privileges := checkPrivileges()
	d := &Diagnosis{Checks: slices.Concat([]Check{privileges}, checkKernel(privileges.Verdict == OK), checkClock())}
	var device *subject
	if o.Iface != "" {
		device = examineDevice(o, o.Iface)
		d.Checks = append(d.Checks, device.checks()...)
	}
	if privileges.Verdict == OK {
		d.Checks = append(d.Checks, checkSetUp(ctx, o)...)
	}
	if o.Path.IsValid() && (device == nil || device.err == nil) {
		path := &pathExam{Options: o, shaped: device}
		path.run(ctx)
		d.Path, d.Checks = &path.result, append(d.Checks, path.checks...)
	}
	d.advise(o.Iface)
	d.OK = d.count(Fail) == 0
	return d, ctx.Err()
}

func (d *Diagnosis) count(v Verdict) (n int) {
	for _, c := range d.Checks {
		if c.Verdict == v {
			n++
		}
	}
	return n
}

// WriteTable writes a line for each check, and under it the reason and the fix.
func (d *Diagnosis) WriteTable(w io.Writer) error {
	var b strings.Builder
	for _, c := range d.Checks {
		verdict := string(c.Verdict)
		if c.Verdict == Fail || c.Verdict == Warn {
			verdict = strings.ToUpper(verdict)
		}
		for _, part := range [][2]string{{"", c.Found}, {"why: ", c.Why}, {"fix: ", c.Fix}} {
			for line := range strings.Lines(part[1]) {
				fmt.Fprintf(&b, "%-4s  %-13s  %s%s\n", verdict, c.Name, part[0], units.Text(strings.TrimSuffix(line, "\n")))
				verdict, c.Name, part[0] = "", "", ""
			}
		}
	}
	fmt.Fprintf(&b, "\n%d passed, %d with a warning, %d failed, %d skipped.\n", d.count(OK), d.count(Warn), d.count(Fail), d.count(Skipped))
	_, err := io.WriteString(w, b.String())
	return err
}

// WriteJSON writes one object.
func (d *Diagnosis) WriteJSON(w io.Writer) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(d)
}

// aside runs f on a thread that ends with it, so that f may change the thread's namespace or priority.
func aside(f func()) {
	done := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread never ends, and stands for the process in /proc. While it is held here, f gets another.
			aside(f)
			runtime.UnlockOSThread()
		} else {
			f()
		}
		close(done)
	}()
	<-done
}
