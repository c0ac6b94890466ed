// Package demo plays one short browsing session through a WireGuard tunnel, unshaped and then
// shaped at both ends, and shows what a capture between the two ends reveals.
package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"pfshaper/internal/check/netlab"
)

// A session is drawn in so many columns.
const (
	columns    = 60
	columnTime = 100 * time.Millisecond
)

// The laptop's and the server's rate.
const upRate, downRate = "5mbit", "10mbit"

// A step is one thing that the user does: a request and its answer.
type step struct {
	name     string
	column   int // when it begins
	up, down int64
}

var script = []step{
	{"small page", 4, 2_000, 60_000},
	{"large page", 17, 8_000, 500_000},
	{"photo sent", 32, 200_000, 1_000},
	{"third page", 47, 4_000, 200_000},
}

// A view is what the eavesdropper has of one direction.
type view struct {
	Bytes []int       `json:"bytes"` // in each column
	Sizes map[int]int `json:"sizes"` // packets, by their size
}

// A session is one run of the script.
type session struct {
	Up      view      `json:"up"`
	Down    view      `json:"down"`
	Seconds []float64 `json:"step_seconds"`
}

// A stage is the two hosts and their tunnel. The laptop is near.
type stage struct {
	lab    netlab.Lab
	pair   netlab.Pair
	tunnel netlab.Tunnel
}

func (s *stage) build(ctx context.Context) (err error) {
	if s.pair, err = s.lab.Pair(); err != nil {
		return err
	}
	s.tunnel, err = s.pair.Tunnel(ctx)
	return err
}

// shape starts a daemon at each end, and returns what the two send a day.
func (s *stage) shape(ctx context.Context, binaries netlab.Binaries) (bytesPerDay float64, err error) {
	for rate, end := range map[string]*netlab.WireGuard{upRate: s.tunnel.Near, downRate: s.tunnel.Far} {
		daemon, err := netlab.Shaper{Binaries: binaries, Host: end.Host, Iface: end.Name, Args: []string{"--rate", rate}}.Start(ctx)
		if err != nil {
			return 0, err
		}
		status, err := daemon.Status()
		if err != nil {
			return 0, err
		}
		bytesPerDay += status.BytesPerDay
	}
	return bytesPerDay, netlab.Sleep(ctx, 3*columnTime)
}

// play runs the script under capture. After each column it calls watch with the session so far.
func (s *stage) play(ctx context.Context, watch func(session)) (session, error) {
	var mu sync.Mutex // guards the next two
	var start time.Time
	seen := session{Up: view{make([]int, columns), map[int]int{}}, Down: view{make([]int, columns), map[int]int{}}}
	listen := func(h *netlab.Host, v view) (*netlab.Capture, error) {
		return h.Capture(netlab.Tap{Iface: netlab.Eth, Each: func(f netlab.Frame) {
			mu.Lock()
			defer mu.Unlock()
			if since := f.At.Sub(start); f.Ciphertext() && since >= 0 && since < columns*columnTime {
				v.Bytes[since/columnTime] += f.Len
				v.Sizes[f.Len]++
			}
		}})
	}
	up, err := listen(s.pair.Far, seen.Up)
	if err != nil {
		return session{}, err
	}
	down, err := listen(s.pair.Near, seen.Down)
	if err != nil {
		return session{}, err
	}
	mu.Lock()
	start = time.Now()
	mu.Unlock()

	var user sync.WaitGroup
	var seconds []float64
	user.Go(func() { seconds, err = s.browse(ctx, start) })
	// A column is drawn once the capture has surely handed it over.
	for done := 1; done <= columns && netlab.Sleep(ctx, time.Until(start.Add(time.Duration(done+1)*columnTime))) == nil; done++ {
		mu.Lock()
		soFar := session{Up: view{Bytes: slices.Clone(seen.Up.Bytes[:done])}, Down: view{Bytes: slices.Clone(seen.Down.Bytes[:done])}}
		mu.Unlock()
		watch(soFar)
	}
	user.Wait()
	_, upErr := up.Stop()
	_, downErr := down.Stop()
	seen.Seconds = seconds
	return seen, errors.Join(ctx.Err(), err, upErr, downErr)
}

// browse takes the script's steps, and returns how long each took.
func (s *stage) browse(ctx context.Context, start time.Time) (seconds []float64, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for _, step := range script {
		if err := netlab.Sleep(ctx, time.Until(start.Add(time.Duration(step.column)*columnTime))); err != nil {
			return nil, err
		}
		began := time.Now()
		conn, err := netlab.Dial(ctx, s.pair.Near, s.pair.Far, netlab.At(netlab.FarInner4, 443))
		if err == nil {
			err = errors.Join(conn.Upload(ctx, step.up), conn.Download(ctx, step.down))
			conn.Close()
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", step.name, err)
		}
		seconds = append(seconds, time.Since(began).Seconds())
	}
	return seconds, nil
}

// An outcome is both sessions.
type outcome struct {
	ColumnNS    int64   `json:"interval_ns"`
	Unshaped    session `json:"unshaped"`
	Shaped      session `json:"shaped"`
	BytesPerDay float64 `json:"bytes_per_day"`
}

// An audience follows the demo as it runs.
type audience interface {
	begin(shaped bool)
	progress(soFar session)
	end(whole session)
}

func run(ctx context.Context, binaries netlab.Binaries, a audience) (o outcome, err error) {
	var s stage
	defer s.lab.Close()
	if err := s.build(ctx); err != nil {
		return o, err
	}
	o.ColumnNS = columnTime.Nanoseconds()
	a.begin(false)
	if o.Unshaped, err = s.play(ctx, a.progress); err != nil {
		return o, err
	}
	a.end(o.Unshaped)
	if o.BytesPerDay, err = s.shape(ctx, binaries); err != nil {
		return o, err
	}
	a.begin(true)
	if o.Shaped, err = s.play(ctx, a.progress); err != nil {
		return o, err
	}
	a.end(o.Shaped)
	return o, nil
}

// Show runs the demo and draws it. If live, the drawing grows as the packets arrive, which needs a terminal.
func Show(ctx context.Context, binaries netlab.Binaries, w io.Writer, live bool) error {
	screen := &screen{w: w, live: live}
	screen.introduce()
	o, err := run(ctx, binaries, screen)
	if err == nil {
		screen.conclude(o)
	}
	return err
}

// JSON runs the demo and writes its measurements.
func JSON(ctx context.Context, binaries netlab.Binaries, w io.Writer) error {
	o, err := run(ctx, binaries, &screen{w: io.Discard})
	if err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(o)
}
