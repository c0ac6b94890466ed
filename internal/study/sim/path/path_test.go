package path

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = int64(time.Millisecond)

// drain returns the packets that are left, with their arrival times in ms.
func drain(l *Link[int]) (packets []int, times []float64) {
	for at := l.Next(); at != Never; at = l.Next() {
		if p, ok := l.Receive(at); ok {
			packets, times = append(packets, p), append(times, math.Round(float64(at)/1e4)/100)
		}
	}
	return packets, times
}

func TestBottleneck(t *testing.T) {
	// At 1 Mbit/s, 1250 bytes take 10 ms.
	for name, c := range map[string]struct {
		config Config
		change *Config // at 15 ms
		want   []float64
	}{
		"none":        {Config{}, nil, []float64{0, 0, 0}},
		"delay":       {Config{BPS: 1e6, Delay: 5 * time.Millisecond}, nil, []float64{15, 25, 35}},
		"drop tail":   {Config{BPS: 1e6, Buffer: 2500}, nil, []float64{10, 20}},
		"MTU":         {Config{MTU: 1249}, nil, nil},
		"down":        {Config{Down: true}, nil, nil},
		"narrowing":   {Config{BPS: 1e6}, &Config{BPS: 5e5}, []float64{10, 25, 45}},
		"trace":       {Config{Trace: Trace{1.5e5, 0, 1e6}}, nil, []float64{66.67, 205, 215}},
		"dead trace":  {Config{Trace: Trace{0}}, nil, nil},
		"resumed one": {Config{Trace: Trace{0}}, &Config{BPS: 1e6}, []float64{25, 35, 45}},
	} {
		l := New[int](c.config, 1)
		for i := range 3 {
			l.Send(0, 1250, i)
		}
		if c.change != nil {
			l.Configure(15*ms, *c.change)
		}
		if _, got := drain(l); !slices.Equal(got, c.want) {
			t.Errorf("%s: arrivals at %v ms, want %v", name, got, c.want)
		}
	}
}

func TestChances(t *testing.T) {
	const n = 20000
	run := func(c Config) (packets []int, late int) {
		l := New[int](c, 7)
		for i := range n {
			l.Send(int64(i)*ms, 100, i)
		}
		packets, _ = drain(l)
		for i := 1; i < len(packets); i++ {
			if packets[i] < packets[i-1] {
				late++
			}
		}
		return packets, late
	}
	if got, late := run(Config{Loss: 0.02, Jitter: 10 * time.Millisecond}); late != 0 || len(got) < n-480 || len(got) > n-320 {
		t.Errorf("2%% loss with jitter: %d of %d arrived, %d out of order", len(got), n, late)
	}
	if got, _ := run(Config{Duplicate: 0.02}); len(got) < n+320 || len(got) > n+480 {
		t.Errorf("2%% repeats: %d of %d arrived", len(got), n)
	}
	got, late := run(Config{Reorder: 0.02})
	if again, _ := run(Config{Reorder: 0.02}); len(got) != n || late < 320 || late > 480 || !slices.Equal(got, again) {
		t.Errorf("2%% reordering: %d of %d arrived, %d out of order; the same again: %v", len(got), n, late, slices.Equal(got, again))
	}
}

func TestReadTrace(t *testing.T) {
	for _, text := range []string{"1.5\n0\n", "\ufeff# Mbit/s\r\n 1.5 \r\n\r\n0", "\xff\xfe1\x00.\x005\x00\n\x000\x00"} {
		if got, err := readTrace(strings.NewReader(text)); err != nil || !slices.Equal(got, Trace{1.5e6, 0}) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"": "never carries", "0\n0": "never carries", "1\n1,5": "line 2", "-1": "line 1", "NaN": "line 1", "Inf": "line 1",
		strings.Repeat("1", 1<<17): "one number a line", strings.Repeat("1\n", maxTraceSteps+1): "longer than a day",
	} {
		if _, err := readTrace(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: %v, want %q", text, err, want)
		}
	}
}
