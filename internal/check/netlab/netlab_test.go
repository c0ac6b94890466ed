package netlab_test

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestProbeAndCaptureAgree(t *testing.T) {
	p := labtest.Pair(t)
	for addr, size := range map[string]int{netlab.Far4: 142, netlab.Far6: 162} {
		probe := labtest.Must(netlab.NewProbe(p.Near, p.Far, netlab.At(addr, 5000)))(t)
		labtest.Check(t, probe.Reach(t.Context(), 10*time.Second))
		probe.Settle(time.Second)
		start := time.Now()
		frames := labtest.Record(t, p.Far, netlab.Tap{Iface: netlab.Eth}, func() {
			for range 5000 {
				probe.Send(100)
			}
		}).Traffic().Between(start, time.Now())
		if n := frames.ToPort(5000).Sizes()[size]; n != 5000 || len(frames) != n {
			t.Errorf("%s: captured %v, want 5000 frames of %d bytes", addr, frames.Sizes(), size)
		}
		if tally := probe.Settle(5 * time.Second); tally.Lost() != 0 || tally.Damaged != 0 || tally.MeanDelay <= 0 {
			t.Errorf("%s: %+v", addr, tally)
		}
	}
}

func TestProbeCountsLoss(t *testing.T) {
	p := labtest.Pair(t)
	probe := labtest.Must(netlab.NewProbe(p.Near, p.Far, netlab.At(netlab.Far4, 5000)))(t)
	labtest.Check(t, p.Near.SetUp(netlab.Eth, false))
	probe.Send(100)
	if tally := probe.Settle(50 * time.Millisecond); tally.Lost() != 1 {
		t.Errorf("%+v, want one lost", tally)
	}
}

func TestCaptureReportsItsOwnLoss(t *testing.T) {
	p := labtest.Pair(t)
	stalled := make(chan struct{})
	capture := labtest.Must(p.Far.Capture(netlab.Tap{Iface: netlab.Eth, Snap: 1514, Each: func(netlab.Frame) { <-stalled }}))(t)
	frames := make([][]byte, 30_000) // 45 MB
	frame := bytes.Repeat([]byte{2}, 1514)
	for i := range frames {
		frames[i] = frame
	}
	err := p.Near.Inject(netlab.Eth, frames...)
	close(stalled)
	labtest.Check(t, err)
	if _, err := capture.Stop(); err == nil {
		t.Error("the ring overflowed and Stop reported nothing")
	}
}

func TestTransferAcrossBridge(t *testing.T) {
	lab := labtest.New(t)
	a, b, hub := labtest.Must(lab.Host())(t), labtest.Must(lab.Host())(t), labtest.Must(lab.Host())(t)
	labtest.Check(t, netlab.Connect(netlab.End{Host: a, Name: netlab.Eth, Addrs: []string{netlab.Near4 + "/24"}}, netlab.End{Host: hub, Name: "a"}))
	labtest.Check(t, netlab.Connect(netlab.End{Host: b, Name: netlab.Eth, Addrs: []string{netlab.Far4 + "/24"}}, netlab.End{Host: hub, Name: "b"}))
	labtest.Check(t, hub.Bridge("br0", "a", "b"))
	labtest.Must(netlab.Transfer(labtest.Context(t, 30*time.Second), a, b, netlab.At(netlab.Far4, 80), 3<<20+1))(t)
}

func TestTunnel(t *testing.T) {
	p := labtest.Pair(t)
	tunnel := labtest.Tunnel(t, p)
	frames := labtest.Record(t, p.Far, netlab.Tap{Iface: netlab.Eth}, func() {
		labtest.Must(netlab.Transfer(labtest.Context(t, 30*time.Second), p.Near, p.Far, netlab.At(netlab.FarInner6, 80), 1<<20))(t)
	}).Where(netlab.Frame.Ciphertext)
	if frames.Bytes() < 1<<20 || len(frames.Where(func(f netlab.Frame) bool { return f.Len > 1514 })) > 0 {
		t.Errorf("ciphertext of 1 MiB has the sizes %v", frames.Sizes())
	}
	client := labtest.Must(wgctrl.New())(t)
	defer client.Close()
	if peers := labtest.Must(client.Device(tunnel.Near.Name))(t).Peers; len(peers) != 1 || peers[0].PublicKey != tunnel.Far.PublicKey {
		t.Error("wgctrl does not see the peer")
	}
	if mode := labtest.Must(os.Stat("/var/run/wireguard/" + tunnel.Near.Name + ".sock"))(t).Mode(); mode&0o077 != 0 {
		t.Errorf("the control socket has mode %v", mode)
	}
}

func TestProcessRunsInsideAndEndsWithLab(t *testing.T) {
	lab := labtest.New(t)
	h := labtest.Must(lab.Host())(t)
	var inside string
	labtest.Check(t, h.Do(func() (err error) { inside, err = os.Readlink("/proc/thread-self/ns/net"); return err }))
	if outside := labtest.Must(os.Readlink("/proc/thread-self/ns/net"))(t); outside == inside {
		t.Fatal("Do did not change the namespace, or did not change it back")
	}
	if got := labtest.Must(h.Run("readlink", "/proc/self/ns/net"))(t); strings.TrimSpace(got.Out) != inside {
		t.Errorf("the program ran in %q, want %q", got.Out, inside)
	}
	sleeper := labtest.Must(h.Start(exec.Command("sleep", "60")))(t)
	sleeper.Signal(syscall.SIGSTOP)
	lab.Close()
	if !sleeper.Exited() {
		t.Error("the program outlived its lab")
	}
}
