package selftest

import (
	"cmp"
	"context"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
)

const (
	active    = 0.9      // the share of a window in which a 1 sends; the rest lets the queue drain
	occupancy = 0.7      // the share of the private slots that a 1 fills
	loadBytes = 16 << 20 // that each busy core walks through, to push the daemon out of its caches
	// With no more payload than this, a 1 needs under half of what standby carries, and so begins no hold.
	largestAtStandby = 60
)

// A watermark sends each 1 as a window of traffic, and each 0 as a window of silence.
type watermark struct {
	start  time.Time
	window time.Duration
	bits   []bool
	loads  [][]byte // the memory of each busy core
}

func newWatermark(window time.Duration, windows int, load bool) *watermark {
	w := &watermark{window: window, bits: make([]bool, windows)}
	for i := range w.bits {
		w.bits[i] = rand.N(2) == 1
	}
	for load && len(w.loads) < runtime.NumCPU() {
		w.loads = append(w.loads, slices.Repeat([]byte{1}, loadBytes))
	}
	return w
}

func (w *watermark) length() time.Duration { return time.Duration(len(w.bits)) * w.window }

// plant plays the watermark to its end, and returns the number of datagrams that send reported.
func (w *watermark) plant(ctx context.Context, send func(until time.Time) int) (sent int) {
	// With a thread for everyone the kernel decides who runs, as between separate programs. Go's own
	// scheduler would let the load hold up the capture's reader and wireguard-go for 10 ms at a time.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2*runtime.NumCPU() + 4))
	var group sync.WaitGroup
	for _, memory := range w.loads {
		group.Go(func() { w.duringOnes(ctx, func(until time.Time) { churn(memory, until) }) })
	}
	w.duringOnes(ctx, func(until time.Time) { sent += send(until) })
	group.Wait()
	_ = netlab.Sleep(ctx, time.Until(w.start.Add(w.length()))) // the caller looks at the context
	return sent
}

func (w *watermark) duringOnes(ctx context.Context, work func(until time.Time)) {
	for i, bit := range w.bits {
		if from := w.start.Add(time.Duration(i) * w.window); bit && netlab.Sleep(ctx, time.Until(from)) == nil {
			work(from.Add(time.Duration(active * float64(w.window))))
		}
	}
}

// churn computes and writes all over memory, as a browser does.
func churn(memory []byte, until time.Time) {
	for at := rand.Uint64(); time.Now().Before(until); {
		for range 2000 {
			at = at*6364136223846793005 + 1
			memory[at>>32%loadBytes]++
		}
	}
}

var payload [1 << 12]byte

// send sends datagrams of one random size as a Poisson process, spread over the private flows by their shares.
func (r *rig) send(until time.Time) (sent int) {
	const ethernetHeader, ipAndUDPHeaders = 14, 20 + 8
	largest := min(r.plan.FrameSize-ethernetHeader-ipAndUDPHeaders, len(payload))
	if r.Standby {
		largest = largestAtStandby
	}
	data := payload[:1+rand.N(largest)]
	defer func() { r.sentBytes += sent * (ipAndUDPHeaders + len(data)) }()
	for next := time.Now(); ; sent++ {
		next = next.Add(time.Duration(rand.ExpFloat64() / (occupancy * r.framesPerSecond) * float64(time.Second)))
		now := time.Now()
		if next.After(until) || now.After(until) {
			return sent
		}
		// Go's timers would round the wait up to a millisecond. At high rates a few go out together.
		if wait := next.Sub(now); wait > 100*time.Microsecond {
			spec := unix.NsecToTimespec(wait.Nanoseconds())
			_ = unix.Nanosleep(&spec, nil) // an early end only hastens one datagram
		}
		i, _ := slices.BinarySearchFunc(r.targets, rand.Float64()*r.framesPerSecond, func(t target, at float64) int { return cmp.Compare(t.upTo, at) })
		_, _ = r.conn.WriteToUDPAddrPort(data, r.targets[i].dst) // a refusal shows as loss
	}
}
