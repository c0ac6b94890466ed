// Package netlab builds small networks out of anonymous network namespaces, sends traffic through
// them and captures it. The demo, the self-test and the kernel tests stand on it.
//
// It runs no external program and never touches the namespace that it was started in. A namespace
// has no name and is held only by descriptors, so it vanishes even if the process is killed.
package netlab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Lab owns hosts and all that is started on them. The zero value is ready for use.
type Lab struct {
	mu   sync.Mutex
	undo []func()
}

// Close stops and removes everything, the newest first.
func (l *Lab) Close() {
	l.mu.Lock()
	undo := l.undo
	l.undo = nil
	l.mu.Unlock()
	for _, f := range slices.Backward(undo) {
		f()
	}
}

func (l *Lab) onClose(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.undo = append(l.undo, f)
}

// A Host is one network namespace.
type Host struct {
	Netlink *netlink.Handle // acts inside the namespace, from any goroutine

	lab      *Lab
	ns       netns.NsHandle
	stateDir string
}

// Host adds a namespace with only its loopback device, which is up. IPv6 addresses work at once,
// without duplicate address detection. Lacking the privilege, the error is an os.ErrPermission.
func (l *Lab) Host() (*Host, error) {
	h := &Host{lab: l}
	err := visit(func() (err error) { h.ns, err = netns.New(); return err }, func() (err error) {
		h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			h.ns.Close()
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	l.onClose(func() { h.Netlink.Close(); h.ns.Close() })
	for _, name := range []string{"accept_dad", "router_solicitations"} {
		if err := h.Sysctl("net/ipv6/conf/default/"+name, "0"); err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, err
		}
	}
	return h, h.SetUp("lo", true)
}

// Do runs f on the calling goroutine, inside the namespace. Sockets that f opens stay in the
// namespace; goroutines that it starts are outside.
func (h *Host) Do(f func() error) error {
	return visit(func() error { return netns.Set(h.ns) }, f)
}

// visit moves the thread with enter, runs f and moves it back. A thread that cannot go back stays
// locked, so the runtime gives it to nobody else.
func visit(enter, f func() error) (err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if back := netns.Set(home); back != nil {
			err = errors.Join(err, fmt.Errorf("leave the namespace: %w", back))
			return
		}
		runtime.UnlockOSThread()
	}()
	return f()
}

// Sysctl sets one of the namespace's own settings, such as "net/ipv4/ip_forward".
func (h *Host) Sysctl(name, value string) error {
	return h.Do(func() error { return os.WriteFile("/proc/sys/"+name, []byte(value), 0) })
}

// Sleep waits for d, or returns the context's error as soon as it ends.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err()
}

// Await calls check until it returns nil. After the limit it returns check's last error.
func Await(ctx context.Context, limit time.Duration, check func() error) error {
	for end := time.Now().Add(limit); ; {
		err := check()
		if err == nil || time.Now().After(end) {
			return err
		}
		if err := Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}
