package host

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
)

// Ifindex returns the index of a device, if it exists.
func Ifindex(name string) (int, bool) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, false
	}
	return link.Attrs().Index, true
}

// CgroupID returns the id of the cgroup at a path below the cgroup2 root, if it exists.
func CgroupID(root, path string) (uint64, bool) {
	var st unix.Stat_t
	err := unix.Stat(filepath.Join(root, path), &st)
	return st.Ino, root != "" && err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

// NewestNames returns the highest id of a cgroup, and the highest index of a device. What it cannot see, it leaves out.
func NewestNames() (cgroup, ifindex uint64) {
	links, _ := nlx.List(netlink.LinkList)
	for _, link := range links {
		ifindex = max(ifindex, uint64(link.Attrs().Index))
	}
	root := CgroupRoot()
	_ = fs.WalkDir(os.DirFS(root), ".", func(dir string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			id, _ := CgroupID(root, dir)
			cgroup = max(cgroup, id)
		}
		return nil
	})
	return cgroup, ifindex
}

// CgroupRoot returns where cgroup2 is mounted, or "". 'ip netns exec' hides that mount, so the
// mounts of our ancestors count too. Mounting it anew would reset the hierarchy's options for everyone.
func CgroupRoot() string {
	for pid := os.Getpid(); pid > 0; pid = parent(pid) {
		for _, mount := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
			var st unix.Statfs_t
			if root := fmt.Sprint("/proc/", pid, "/root", mount); unix.Statfs(root, &st) == nil && st.Type == unix.CGROUP2_SUPER_MAGIC {
				return root
			}
		}
	}
	return ""
}

func parent(pid int) int {
	status, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/status"))
	_, rest, _ := strings.Cut(string(status), "\nPPid:\t")
	number, _, _ := strings.Cut(rest, "\n")
	ppid, _ := strconv.Atoi(number)
	return ppid
}

// Privileged reports whether the process may administer its network namespace.
func Privileged() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}
