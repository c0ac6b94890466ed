package ui

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A fakeDaemon moves on by one second each time that it is asked for its status.
type fakeDaemon struct {
	mu       sync.Mutex
	status   status.Report
	random   *rand.Rand
	err      error
	answer   chan error // if set, each request waits for its outcome from here
	requests []string
	// second, if set, changes the status as time passes, and returns the part of the frames that real traffic fills.
	second func(r *status.Report) float64
}

func (d *fakeDaemon) change(f func(r *status.Report)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f(&d.status)
}

func (d *fakeDaemon) Status() (*status.Report, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return nil, d.err
	}
	if r := &d.status; r.Live != nil {
		r.UptimeS++
		busy := 0.3
		if d.second != nil {
			busy = d.second(r)
		}
		for _, p := range r.Peers {
			r.FrameBytesOut += uint64(p.RateOutBPS / 8)
			r.RealBytesOut += uint64(p.RateOutBPS / 8 * busy * d.random.Float64() / 2)
			if p.Paired {
				r.FrameBytesIn += uint64(p.RateInBPS / 8)
				r.RealBytesIn += uint64(p.RateInBPS / 8 * busy * d.random.Float64())
			}
		}
	}
	return d.copy(), nil
}

func (d *fakeDaemon) copy() *status.Report {
	r := d.status
	if r.Peers = slices.Clone(r.Peers); r.Live != nil {
		r.Live = new(*r.Live)
	}
	return &r
}

// stall makes the requests wait, each for a value from the channel.
func (d *fakeDaemon) stall() chan<- error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.answer = make(chan error)
	return d.answer
}

func (d *fakeDaemon) request(ctx context.Context, name string, effect func(r *status.Report)) (err error) {
	d.mu.Lock()
	answer := d.answer
	d.requests = append(d.requests, name)
	d.mu.Unlock()
	if answer != nil {
		select {
		case err = <-answer:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err == nil {
		d.change(effect)
	}
	return err
}

func (d *fakeDaemon) Hold(iface, duration string) (after *status.Report, err error) {
	left, err := units.ParseTime(duration)
	if err != nil {
		return nil, err
	}
	err = d.request(context.Background(), iface+" "+duration, func(r *status.Report) {
		r.HoldLeftNS = int64(left)
		after = d.copy()
	})
	return after, err
}

func (d *fakeDaemon) Up(ctx context.Context) error {
	return d.request(ctx, "up", func(r *status.Report) { *r = box().status })
}

func (d *fakeDaemon) Down(ctx context.Context) error { return d.request(ctx, "down", goDown) }

func (d *fakeDaemon) EndPause() error {
	return d.request(context.Background(), "pause 0", func(r *status.Report) { *r = joined().status })
}

func (d *fakeDaemon) LogIn(ctx context.Context) error {
	return d.request(ctx, "portal", func(*status.Report) {})
}

func goDown(r *status.Report) {
	*r = status.Report{Iface: r.Iface, Role: r.Role, State: status.Off, Connection: status.Down}
}

func (d *fakeDaemon) asked() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.requests)
}

func atLevel(name, level string) status.Peer {
	p := status.Peer{
		Name: name, Paired: true, Online: true, Presence: status.Here, Shaped: true, Level: level,
		RateOutBPS: 3e6, RateInBPS: 25e6, LimitedBy: status.ByShare, RTTNS: 41.3e6, Loss: 0.002, HoldLeftNS: 17e9,
	}
	if level == status.LevelStandby {
		p.RateOutBPS, p.RateInBPS, p.LimitedBy = 64e3, 64e3, status.ByStandby
	}
	return p
}

var evening = time.Date(2027, 1, 14, 23, 0, 0, 0, time.UTC)

// laptop runs on demand, and is in a hold for 30 s of every 50.
func laptop() *fakeDaemon {
	return &fakeDaemon{
		random: rand.New(rand.NewPCG(1, 2)),
		status: status.Report{
			Iface: "wg0", State: status.Shaping, Link: policy.WireGuard, RateBPS: 3e6, BytesPerDay: 34e9,
			Flows: []status.Flow{{Name: "all", Mode: policy.Private}}, Peers: []status.Peer{atLevel("10.0.0.1", status.LevelHold)},
			Live: &status.Live{PID: 7, Cover: "on-demand", DataUse: status.DataUse{
				BytesToday: 2.31e9, DataCapBytes: 300e9, DataCapPeriod: "month", BytesInPeriod: 112e9, PeriodEnds: "2027-02-01",
			}, Holds: &status.Holds{Today: 5, RunsToday: 2, Recent: []status.Run{
				{Began: evening, Holds: 4, Connection: "tcp 192.0.2.80:443"}, {Began: evening.Add(-time.Hour), Holds: 1, Asked: true},
			}}},
		},
		second: func(r *status.Report) float64 {
			at := int(r.UptimeS+10) % 50
			r.Peers[0] = atLevel(r.Peers[0].Name, map[bool]string{true: status.LevelHold, false: status.LevelStandby}[at < 30])
			return map[bool]float64{true: 1, false: 0.02}[at%13 < 4]
		},
	}
}

// stockPeer has a far end that does not shape.
func stockPeer() *fakeDaemon {
	d := laptop()
	d.second, d.status.DataUse = nil, status.DataUse{}
	d.status.Peers = []status.Peer{{
		Name: "10.0.0.1", Unpaired: "no cover arrives from it", Online: true, Presence: status.Here,
		Level: status.LevelAlways, RateOutBPS: 3e6, LimitedBy: status.ByShare,
	}}
	d.status.Warnings = []status.Warning{{
		Problem: "the inbound direction is not shaped (no cover arrives from 1 peer): what comes back is visible, " +
			"and that is enough to identify pages",
		Remedy: "run pfshaperd at both ends",
	}}
	return d
}

const markup = `<img src=x onerror="alert(1)">`

// joined is a laptop at standby that has joined a server.
func joined() *fakeDaemon {
	d := laptop()
	d.second, d.status.Peers[0] = nil, atLevel("10.0.0.1", status.LevelStandby)
	d.status.Role, d.status.Connection, d.status.Network = status.RoleClient, status.Connected, &status.Network{ServerName: "vpn.example.org"}
	return d
}

func missed(percent int) status.Warning {
	return status.Warnf("THE PROMISE IS AT RISK: %d%% of the last seconds' slots were missed, and such gaps can follow the traffic", percent).
		Remedyf("take load off this host, or give the clock a CPU of its own with clock_cpu")
}

// box has a network and a device apart, runs by the hours, and is overloaded.
func box() *fakeDaemon {
	d := joined()
	r := &d.status
	r.Role, r.Peers[0], r.Warnings = status.RoleBox, atLevel("10.0.0.1", status.LevelAlways), []status.Warning{missed(3)}
	r.Pairing = &status.Pairing{Cover: policy.ByHours}
	r.Holds = &status.Holds{Timetable: &status.Timetable{Hours: "07:00-23:00", On: true, Changes: evening}}
	r.Flows = []status.Flow{{Name: "192.168.77.20", Mode: policy.Private, Share: 0.2}, {Name: "lan0", Mode: policy.Private, Share: 0.6}}
	r.Network.Devices = []status.Device{
		{Name: "speaker", Address: "192.168.77.20", Flow: "192.168.77.20"},
		{Name: markup, Address: "192.168.77.31", Flow: "lan0"}, {Address: "192.168.77.32", Flow: "lan0"},
	}
	return d
}

// gateway has 1000 peers, of which every twentieth is online.
func gateway() *fakeDaemon {
	d := laptop()
	d.second, d.status.Peers, d.status.RateBPS, d.status.DataUse = nil, nil, 100e6, status.DataUse{BytesToday: 412e9}
	for i := range 1000 {
		p := status.Peer{Name: fmt.Sprint("user-", i), Presence: status.Gone}
		switch {
		case i%100 == 0:
			p = atLevel(p.Name, status.LevelHold)
			p.RateOutBPS, p.RateInBPS = 9.9e6, 3e6
		case i%20 == 0:
			p = atLevel(p.Name, status.LevelStandby)
		case i%250 == 1:
			p.Paired, p.Presence, p.RateOutBPS = true, status.Away, 2048
		}
		p.RTTNS += int64(i) * 1e5
		d.status.Peers = append(d.status.Peers, p)
	}
	narrow := &d.status.Peers[300]
	narrow.LimitedBy, narrow.RateOutBPS, narrow.Loss = status.ByPath, 3.7e6, 0.021
	d.status.Peers[999].Name = markup
	return d
}

// serve starts a server whose charts are full already, and returns it with the function that stops it.
func serve(t *testing.T, d *fakeDaemon) (*Server, func()) {
	t.Helper()
	s, err := Listen(0, d)
	if err != nil {
		t.Fatal(err)
	}
	for range window {
		s.look(true)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- s.Serve(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return s, stop
}
