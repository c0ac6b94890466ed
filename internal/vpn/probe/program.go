package probe

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/vpn"
)

// No address shows that a tunnel has one far end: a mesh's node looks like a VPN's client. Only what runs the tunnel
// can show it. This file finds that out for OpenVPN and IPsec.

// A program is what is known of whatever runs a tunnel. The zero value is nothing.
type program struct {
	oneFarEnd bool
	server    bool
	vpn.Habits
}

// programOf looks behind a tunnel.
func programOf(link netlink.Link) program {
	switch l := link.(type) {
	case *netlink.Vti:
		return program{oneFarEnd: l.Remote != nil && !l.Remote.IsUnspecified()}
	case *netlink.Xfrmi:
		policies, err := nlx.List(func() ([]netlink.XfrmPolicy, error) { return netlink.XfrmPolicyList(netlink.FAMILY_ALL) })
		if err != nil {
			return program{}
		}
		return ipsecProgram(policies, int(l.Ifid))
	}
	return programs.read(link)
}

// searchPeriod spaces the searches for a device's program, for as long as none is found.
const searchPeriod = 2 * time.Second

// A programCache holds the OpenVPN that was last found. Any goroutine may use it.
type programCache struct {
	mu       sync.Mutex
	device   deviceState
	searched time.Time
	process  string // its directory in /proc; "" if none was found
	program  program
}

// A deviceState changes when a program takes a device, or lets go of it.
type deviceState struct {
	name    string
	index   int
	carrier bool
}

var programs programCache

func hasCarrier(link netlink.Link) bool { return link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 }

func (c *programCache) read(link netlink.Link) program {
	c.mu.Lock()
	defer c.mu.Unlock()
	device := deviceState{link.Attrs().Name, link.Attrs().Index, hasCarrier(link)}
	holds := time.Since(c.searched) < searchPeriod
	if c.process != "" {
		holds = isOpenVPN(c.process)
	}
	if device == c.device && holds {
		return c.program
	}
	c.device, c.searched, c.process, c.program = device, time.Now(), "", program{}
	found := runnerOf(device.name, openVPNs(link.Type() == "tuntap"), numberedTunnels)
	if found == nil {
		return c.program
	}
	o := found.options
	c.program = program{oneFarEnd: !o.server && !o.unread, server: o.server}
	c.program.Habits = vpn.Habits{Protocol: vpn.OpenVPNProtocol, AwaitsClients: o.server && !o.tcp, Compresses: o.compresses, Relays: o.relays}
	if !o.unread {
		c.process = found.dir
	}
	return c.program
}

// An openVPNProcess is an OpenVPN in this network namespace.
type openVPNProcess struct {
	dir     string
	options openVPNOptions
	// held is the device that it has open, if shown is set. Its descriptors are hidden from a daemon with few
	// capabilities, and OpenVPN's kernel device has none.
	held  string
	shown bool
}

func isOpenVPN(process string) bool {
	name, _ := os.ReadFile(process + "/comm")
	return string(name) == "openvpn\n"
}

func openVPNs(byDescriptor bool) (all []openVPNProcess) {
	// Each network namespace has files of its own in /proc/net, which anyone may look at.
	ours, err := os.Stat("/proc/thread-self/net/dev")
	if err != nil {
		return nil
	}
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		if !isOpenVPN(dir) {
			continue
		}
		theirs, err := os.Stat(dir + "/net/dev")
		if err != nil || !os.SameFile(ours, theirs) {
			continue
		}
		p := openVPNProcess{dir: dir, options: readOpenVPN(dir)}
		if byDescriptor {
			p.held, p.shown = heldDevice(dir)
		}
		all = append(all, p)
	}
	return all
}

// heldDevice returns the TUN device that a process has open, and whether its descriptors could be seen.
func heldDevice(process string) (name string, shown bool) {
	descriptors, err := os.ReadDir(process + "/fdinfo")
	for _, fd := range descriptors {
		info, err := os.ReadFile(process + "/fdinfo/" + fd.Name())
		if errors.Is(err, fs.ErrPermission) {
			return "", false
		}
		if _, rest, isTUN := bytes.Cut(info, []byte("\niff:\t")); isTUN {
			return string(bytes.TrimSpace(rest)), true
		}
	}
	return "", err == nil
}

var numbered = regexp.MustCompile(`^tun[0-9]+$`)

// numberedTunnels lists the devices in use that have a name which OpenVPN would choose by itself.
func numberedTunnels() (names []string) {
	links, _ := nlx.List(netlink.LinkList)
	for _, link := range links {
		if numbered.MatchString(link.Attrs().Name) && hasCarrier(link) {
			names = append(names, link.Attrs().Name)
		}
	}
	return names
}

// runnerOf returns the OpenVPN that runs a device, or nil. Those that take the first free name count only if they
// account for every such device, and if it does not matter which of them has this one.
func runnerOf(device string, all []openVPNProcess, tunnels func() []string) *openVPNProcess {
	var unnamed []openVPNProcess
	taken := map[string]bool{}
	for _, p := range all {
		name := p.options.device
		if p.shown {
			name = p.held
		}
		if name == device {
			return &p
		}
		taken[name] = true
		if !p.shown && name == "tun" {
			unnamed = append(unnamed, p)
		}
	}
	if len(unnamed) == 0 {
		return nil
	}
	free := slices.DeleteFunc(tunnels(), func(name string) bool { return taken[name] })
	differ := slices.ContainsFunc(unnamed, func(p openVPNProcess) bool { return p.options != unnamed[0].options })
	if differ || len(free) > len(unnamed) || !slices.Contains(free, device) {
		return nil
	}
	return &unnamed[0]
}
