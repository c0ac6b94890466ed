package netlab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Binaries are the paths of the two commands.
type Binaries struct{ Daemon, Tool string }

// Installed takes the running program for pfshaper, and finds pfshaperd beside it or else on PATH.
func Installed() (Binaries, error) {
	self, err := os.Executable()
	if err != nil {
		return Binaries{}, err
	}
	for _, name := range []string{filepath.Join(filepath.Dir(self), "pfshaperd"), "pfshaperd"} {
		if path, err := exec.LookPath(name); err == nil {
			return Binaries{Daemon: path, Tool: self}, nil
		}
	}
	return Binaries{}, fmt.Errorf("pfshaperd is neither in %s nor on PATH; build both commands with 'make'", filepath.Dir(self))
}

// A Shaper says how to run pfshaperd on one device.
type Shaper struct {
	Binaries
	Host   *Host
	Iface  string
	Config string   // the configuration's text. The machine's own files in /etc are never read.
	Args   []string // further flags
	Env    []string // further variables, as NAME=value
}

// A Daemon is a running pfshaperd.
type Daemon struct {
	*Process
	Shaper
	ConfigFile string // write to it before a reload
}

// Launch starts the daemon without waiting for it. Closing the lab stops it and unloads what it left.
func (s Shaper) Launch() (*Daemon, error) {
	dir, err := os.MkdirTemp("", "pfshaper-")
	if err != nil {
		return nil, err
	}
	d := &Daemon{Shaper: s, ConfigFile: filepath.Join(dir, "pfshaper.toml")}
	s.Host.lab.onClose(func() {
		os.RemoveAll(dir)
		// The namespace takes the rest with it, but not the record under /run.
		_, _ = s.Control("unload")
	})
	if err := os.WriteFile(d.ConfigFile, []byte(s.Config), 0o600); err != nil {
		return nil, err
	}
	cmd := exec.Command(s.Daemon, append([]string{"--iface", s.Iface, "--config", d.ConfigFile}, s.Args...)...)
	state, err := s.Host.StateDir()
	if err != nil {
		return nil, err
	}
	// Without the machine's own bus, since its locked screen would keep the daemon quiet.
	noBus := "DBUS_SYSTEM_BUS_ADDRESS=unix:path=" + filepath.Join(dir, "bus")
	cmd.Env = append(append(os.Environ(), "NOTIFY_SOCKET=", "PFSHAPER_STATE_DIR="+state, noBus), s.Env...)
	d.Process, err = s.Host.Start(cmd)
	return d, err
}

// StateDir returns the folder in which the host's daemons keep what outlasts them, apart from the machine's own.
func (h *Host) StateDir() (dir string, err error) {
	if h.stateDir == "" {
		if h.stateDir, err = os.MkdirTemp("", "pfshaper-state-"); err != nil {
			return "", err
		}
		h.lab.onClose(func() { os.RemoveAll(h.stateDir) })
	}
	return h.stateDir, nil
}

// Start starts the daemon and waits until it is shaping.
func (s Shaper) Start(ctx context.Context) (*Daemon, error) {
	d, err := s.Launch()
	if err != nil {
		return nil, err
	}
	return d, d.AwaitShaping(ctx)
}

// patience is how long a change of state may take. It allows for an emulated CPU.
const patience = 60 * time.Second

// AwaitShaping waits until the daemon is shaping, and gives up as soon as it exits.
func (d *Daemon) AwaitShaping(ctx context.Context) error {
	err := Await(ctx, patience, func() error {
		if d.Exited() {
			return nil
		}
		return d.InState("shaping")
	})
	if err == nil && d.Exited() {
		err = errors.New("it exited")
	}
	if err != nil {
		return fmt.Errorf("pfshaperd did not start shaping: %w\n%s", err, strings.TrimSpace(d.Log()))
	}
	return nil
}

// Control runs "pfshaper COMMAND --iface NAME ARGS" on the shaper's host.
func (s Shaper) Control(command string, args ...string) (Result, error) {
	return s.Host.Run(s.Tool, append([]string{command, "--iface", s.Iface}, args...)...)
}

// Status is the output of "pfshaper status --json", read as a user's script would.
type Status struct {
	State       string       `json:"state"`
	RateBPS     float64      `json:"rate_bps"`
	FrameSize   int          `json:"frame_size"`
	SlotNS      float64      `json:"slot_ns"`
	BytesPerDay float64      `json:"bytes_per_day"`
	Slots       uint64       `json:"slots"`
	MissedSlots uint64       `json:"missed_slots"`
	LateSlots   uint64       `json:"late_slots"`
	Warnings    []string     `json:"warnings"`
	Flows       []FlowStatus `json:"flows"`
	Peers       []PeerStatus `json:"peers"`
	RealBytesIn uint64       `json:"real_bytes_in"`
	// ConfiguredRateBPS is set while the daemon has stepped down to RateBPS.
	ConfiguredRateBPS float64 `json:"configured_rate_bps"`

	Code int    `json:"-"` // the command's exit code
	JSON []byte `json:"-"` // the whole output
}

// FlowStatus is one flow of a Status.
type FlowStatus struct {
	Name      string  `json:"name"`
	Mode      string  `json:"mode"`
	Elsewhere bool    `json:"elsewhere"`
	Share     float64 `json:"share"`
	G         uint32  `json:"g"`
	Tau       uint32  `json:"tau"`
	Real      uint64  `json:"real"`
	Dummy     uint64  `json:"dummy"`
	Dropped   uint64  `json:"dropped"`
}

// PeerStatus is one far end of a Status.
type PeerStatus struct {
	Paired     bool    `json:"paired"`
	Level      string  `json:"level"`
	LimitedBy  string  `json:"limited_by"`
	RateOutBPS float64 `json:"rate_out_bps"`
	FrameSize  int     `json:"frame_size"`
}

// SteppedDown reports whether the daemon could not hold its rate, and has lowered it or blocked the traffic.
func (s Status) SteppedDown() bool {
	overloaded := func(p PeerStatus) bool { return p.LimitedBy == "tunnel" || p.LimitedBy == "receiver" }
	return s.ConfiguredRateBPS > 0 || s.State == "blocked" || slices.ContainsFunc(s.Peers, overloaded)
}

// AwaitPaired waits until the device's one far end is paired and at a level: "always", "standby" or "hold".
func (s Shaper) AwaitPaired(ctx context.Context, level string) error {
	return Await(ctx, patience/2, func() error {
		status, err := s.Status()
		if err == nil && (len(status.Peers) != 1 || !status.Peers[0].Paired || status.Peers[0].Level != level) {
			err = fmt.Errorf("%s is not paired at the level %s (peers: %+v, warnings: %q)", s.Iface, level, status.Peers, status.Warnings)
		}
		return err
	})
}

// Status asks for the device's status, whether or not a daemon runs.
func (s Shaper) Status() (Status, error) {
	result, err := s.Control("status", "--json")
	if err != nil {
		return Status{}, err
	}
	status := Status{Code: result.Code, JSON: []byte(result.Out)}
	if err := json.Unmarshal(status.JSON, &status); err != nil {
		return status, fmt.Errorf("read the status of %s (exit code %d, %q): %w", s.Iface, result.Code, result.Err, err)
	}
	return status, nil
}

// InState returns an error unless the device is in the given state.
func (s Shaper) InState(want string) error {
	status, err := s.Status()
	if err == nil && status.State != want {
		err = fmt.Errorf("%s is %s, not %s (warnings: %q)", s.Iface, status.State, want, status.Warnings)
	}
	return err
}

// AwaitState waits until the device is in the given state.
func (s Shaper) AwaitState(ctx context.Context, want string) error {
	return Await(ctx, patience, func() error { return s.InState(want) })
}
