package netlab

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/study/sim/path"
)

// A Path is a Pair whose cable is a model of the internet: with delay, a bottleneck, loss, reordering and an MTU.
type Path struct {
	Pair
	Up, Down *Direction // from Near to Far, and back
}

// Path adds two hosts, with the devices and addresses of a Pair, and relays their frames through the two models.
// The models see IP packets, so their MTUs and rates leave the Ethernet header out.
func (l *Lab) Path(up, down path.Config) (*Path, error) {
	p := &Path{}
	var taps [2]*os.File
	for i, host := range []**Host{&p.Near, &p.Far} {
		var err error
		if *host, err = l.Host(); err != nil {
			return nil, err
		}
		if taps[i], err = (*host).tapDevice(Eth); err != nil {
			return nil, err
		}
	}
	p.Up, p.Down = l.relay(taps[0], taps[1], up, 1), l.relay(taps[1], taps[0], down, 2)
	near, far := p.ends()
	if err := errors.Join(near.raise(), far.raise()); err != nil {
		return nil, err
	}
	return p, p.routeToFar()
}

// tapDevice creates an Ethernet device without offloads, and returns the file through which its frames pass.
func (h *Host) tapDevice(name string) (*os.File, error) {
	var fd int
	err := h.Do(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err != nil {
			return err
		}
		if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			unix.Close(fd)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create the TAP device %s: %w", name, err)
	}
	file := os.NewFile(uintptr(fd), name)
	h.lab.onClose(func() { file.Close() })
	return file, nil
}

// A Direction is one half of a Path. Its methods are safe from any goroutine.
type Direction struct {
	began time.Time     // time 0 of the model, and so of its capacity trace
	wake  chan struct{} // tells the delivering goroutine that the model has changed

	mu               sync.Mutex
	link             *path.Link[[]byte]
	recording        bool
	entered, refused Frames
}

const (
	ethernetHeader = 14
	recordedBytes  = 96 // of each frame: enough for its headers
)

// relay starts two goroutines, one that feeds the model and one that delivers from it. Both end with the lab.
func (l *Lab) relay(from, to *os.File, c path.Config, seed uint64) *Direction {
	d := &Direction{began: time.Now(), wake: make(chan struct{}, 1), link: path.New[[]byte](c, seed)}
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() { d.feed(from) })
	running.Go(func() { d.deliver(to, done) })
	l.onClose(func() {
		close(done)
		from.SetReadDeadline(time.Now())
		running.Wait()
	})
	return d
}

func (d *Direction) now() int64 { return int64(time.Since(d.began)) }

func (d *Direction) notify() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *Direction) feed(from *os.File) {
	buffer := make([]byte, 1<<16)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		d.mu.Lock()
		before := d.link.Next()
		taken := d.link.Send(d.now(), n-ethernetHeader, slices.Clone(buffer[:n]))
		if d.link.Next() < before {
			d.notify()
		}
		if d.recording {
			f := Frame{At: time.Now(), Len: n, Data: slices.Clone(buffer[:min(n, recordedBytes)])}
			if d.entered = append(d.entered, f); !taken {
				d.refused = append(d.refused, f)
			}
		}
		d.mu.Unlock()
	}
}

func (d *Direction) deliver(to *os.File, done <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		d.mu.Lock()
		frame, arrived := d.link.Receive(d.now())
		next := d.link.Next()
		d.mu.Unlock()
		if arrived {
			to.Write(frame) // This fails while the device is down, and then the frame is lost as on a wire.
			continue
		}
		timer.Reset(min(time.Duration(next-d.now()), time.Hour))
		select {
		case <-done:
			return
		case <-d.wake:
		case <-timer.C:
		}
	}
}

// Change edits the model while it runs, as in Change(func(c *path.Config) { c.BPS = 5e6 }).
func (d *Direction) Change(edit func(*path.Config)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.link.Config()
	edit(&c)
	d.link.Configure(d.now(), c)
	d.notify()
}

// Change edits both directions.
func (p *Path) Change(edit func(*path.Config)) {
	p.Up.Change(edit)
	p.Down.Change(edit)
}

// Record calls during, and returns the frames that entered meanwhile, as an eavesdropper before the bottleneck would
// see them. Refused are those of them that met a full buffer, the MTU or a path that is down. Calls on one direction
// must not overlap.
func (d *Direction) Record(during func()) (entered, refused Frames) {
	d.mu.Lock()
	d.recording = true
	d.mu.Unlock()
	during()
	d.mu.Lock()
	defer d.mu.Unlock()
	entered, refused = d.entered, d.refused
	d.recording, d.entered, d.refused = false, nil, nil
	return entered, refused
}
