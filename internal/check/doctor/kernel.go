package doctor

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/host"
	"pfshaper/loader"
)

func checkPrivileges() Check {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // a failure reads as none
	return judgePrivileges(uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective))
}

func judgePrivileges(effective uint64) Check {
	if effective&(1<<unix.CAP_SYS_ADMIN) != 0 {
		effective |= 1<<unix.CAP_BPF | 1<<unix.CAP_PERFMON
	}
	var missing []string
	for _, c := range []struct {
		bit  int
		name string
	}{
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN"}, {unix.CAP_NET_RAW, "CAP_NET_RAW"}, {unix.CAP_BPF, "CAP_BPF"},
		{unix.CAP_PERFMON, "CAP_PERFMON"}, {unix.CAP_SYS_NICE, "CAP_SYS_NICE"}, {unix.CAP_IPC_LOCK, "CAP_IPC_LOCK"},
	} {
		if effective&(1<<c.bit) == 0 {
			missing = append(missing, c.name)
		}
	}
	if len(missing) == 0 {
		return passed("privileges", "all that the daemon needs")
	}
	return passed("privileges", "this process lacks %s", strings.Join(missing, ", ")).
		but(Warn, "the daemon needs them, and without them some checks are guesses or skipped", useSudo)
}

// A feature is something that the kernel must offer.
type feature struct {
	name     string
	purpose  string
	options  []string // in the kernel's build configuration
	severity Verdict
	// try uses the feature and leaves nothing behind. It returns an os.ErrPermission if it may not.
	try func() error
}

const withoutAFXDP = "the daemon then uses a BPF ring and packet sockets: every device works, but the highest rate may be lower"

var features = []feature{
	{"bpf", "the gate classifies and diverts packets in BPF", []string{"BPF_SYSCALL"}, Fail, loader.TryPrograms},
	{"af_xdp", withoutAFXDP, []string{"XDP_SOCKETS"}, Warn, trySocket(unix.AF_XDP)},
	{"af_packet", "the daemon takes TCP in bulk and sends on some devices through it", []string{"PACKET"}, Fail, trySocket(unix.AF_PACKET)},
	{"veth", "a helper pair carries packets from the gate to the daemon", []string{"VETH"}, Fail, inScratchNamespace(tryVeth)},
	{"clsact", "the programs attach there before Linux 6.6", []string{"NET_SCH_INGRESS", "NET_CLS_BPF"}, Warn, inScratchNamespace(tryClsact)},
	{"nftables", "the daemon guards a new device and a new WireGuard peer with it", []string{"NF_TABLES", "NF_TABLES_INET"}, Fail, tryNftables},
}

func checkKernel(privileged bool) []Check {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	release := unix.ByteSliceToString(name.Release[:])
	checks, config := []Check{judgeRelease(release)}, kernelConfig(release)
	for _, f := range features {
		checks = append(checks, f.judge(f.try(), privileged, config))
	}
	checks = append(checks, checkBTF())
	cgroups := passed("cgroup2", "mounted")
	if host.CgroupRoot() == "" {
		cgroups = passed("cgroup2", "not mounted").but(Warn, "a cgroup selector matches nothing without it", "boot with systemd.unified_cgroup_hierarchy=1, or select by uid or mark")
	}
	return append(checks, cgroups)
}

func checkBTF() Check {
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return passed("btf", "missing (CONFIG_DEBUG_INFO_BTF), and the daemon's programs need none")
	}
	return passed("btf", "present")
}

func judgeRelease(release string) Check {
	c := passed("kernel", "Linux %s", release)
	var major, minor int
	if fmt.Sscanf(release, "%d.%d", &major, &minor); major < 6 || major == 6 && minor < 1 {
		return c.but(Warn, "pfshaper is made for 6.1 and later; an older kernel works only if the checks below pass", "install Linux 6.1 or later")
	}
	return c
}

// judge gives the verdict on a trial. Where the trial was not allowed, the kernel's configuration decides.
func (f feature) judge(err error, privileged bool, config string) Check {
	fix := "use a kernel with CONFIG_" + strings.Join(f.options, " and CONFIG_") + ", and its modules installed (after an upgrade, reboot)"
	switch {
	case err == nil:
		return passed(f.name, "works")
	case isVerifierError(err):
		return passed(f.name, "%v", err).but(f.severity, "the kernel's verifier refuses one of the daemon's programs",
			"use Linux 6.1 or later; if this is one, report the message as a fault in pfshaper")
	case !errors.Is(err, os.ErrPermission):
		return passed(f.name, "%v", err).but(f.severity, f.purpose, fix)
	case privileged && !errors.Is(err, errNoNamespace):
		return passed(f.name, "refused, despite the privileges: %v", err).
			but(f.severity, f.purpose, "run on the host itself, not in a user namespace or under a seccomp or security policy that forbids it")
	case config == "":
		return passed(f.name, "not allowed to try it, and the kernel's configuration is not readable").but(Skipped, "", useSudo)
	}
	for _, option := range f.options {
		if !strings.Contains(config, "\nCONFIG_"+option+"=") {
			return passed(f.name, "this kernel was built without CONFIG_%s", option).but(f.severity, f.purpose, fix)
		}
	}
	return passed(f.name, "in the kernel's configuration (not tried)")
}

// isVerifierError tells a program that the kernel read and refused from one that it may not load: both can be EACCES.
func isVerifierError(err error) bool {
	refusal, ok := errors.AsType[*ebpf.VerifierError](err)
	return ok && len(refusal.Log) > 0
}

// kernelConfig returns the running kernel's build configuration, or "".
func kernelConfig(release string) string {
	text, _ := os.ReadFile("/boot/config-" + release)
	if file, err := os.Open("/proc/config.gz"); err == nil {
		defer file.Close()
		if unzipped, err := gzip.NewReader(file); err == nil {
			text, _ = io.ReadAll(unzipped)
		}
	}
	return string(text)
}

func trySocket(family int) func() error {
	return func() error {
		fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open a socket: %w", err)
		}
		return unix.Close(fd)
	}
}

func tryNftables() error {
	if !host.Privileged() {
		return os.ErrPermission
	}
	var conn nftables.Conn
	_, err := conn.ListTables()
	return err
}

// errNoNamespace says nothing against the daemon, which needs no namespace.
var errNoNamespace = fmt.Errorf("no scratch namespace: %w", os.ErrPermission)

// inScratchNamespace makes a trial run in a network namespace that vanishes with all that it made.
func inScratchNamespace(try func() error) func() error {
	return func() (err error) {
		aside(func() {
			if unix.Unshare(unix.CLONE_NEWNET) != nil {
				err = errNoNamespace
				return
			}
			err = try()
		})
		return err
	}
}

func tryVeth() error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = "trial0"
	pair := netlink.NewVeth(attrs)
	pair.PeerName = "trial1"
	if err := netlink.LinkAdd(pair); err != nil {
		return fmt.Errorf("create a pair: %w", err)
	}
	return nil
}

func tryClsact() error {
	const loopback = 1
	err := netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: loopback, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}})
	if err != nil {
		return fmt.Errorf("add the qdisc: %w", err)
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
	if err != nil {
		return fmt.Errorf("load a filter: %w", err)
	}
	defer program.Close()
	attrs := netlink.FilterAttrs{LinkIndex: loopback, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_ALL}
	if err := netlink.FilterAdd(&netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), DirectAction: true}); err != nil {
		return fmt.Errorf("attach a filter: %w", err)
	}
	return nil
}
