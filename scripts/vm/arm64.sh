#!/bin/bash
# Boots Debian's arm64 kernel under QEMU, and runs the arm64 package's commands through some of the kernel tests.
# The guest is busybox and the tests. Emulation is in software, and the guest has neither a disk nor a network device.
#
#   RUN  the tests of e2e to run, as for go test -run. They must need no other program, and shape at a low rate.
#   PI   if set, the guest is like a Raspberry Pi 5: its CPU, Linux 6.12 with pages of 16 kB, and a daemon that does without AF_XDP
set -euo pipefail
cd "$(dirname "$0")/../.."
run=${RUN:-'^Test(VMEthernet|TunnelShowsOne)'}

flavour=arm64 series=6.1. cpu=cortex-a72
[[ -z ${PI:-} ]] || flavour=arm64-16k series=6.12. cpu=cortex-a76

cache=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-vm/$flavour
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
scripts/need.sh arm64

if [[ ! -d $cache ]]; then
	# With lists of its own, apt fetches for another architecture and leaves the machine's set-up alone.
	mkdir -p "$work"/apt/lists/partial "${cache%/*}"
	apt=(-qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State::Lists="$work/apt/lists"
		-o Dir::State::Status=/dev/null -o Dir::Cache="$work/apt" -o APT::Sandbox::User="$(id -un)")
	apt-get "${apt[@]}" update || echo "apt-get update failed in part; trying with the lists at hand" >&2
	kernel=$(apt-cache "${apt[@]}" pkgnames "linux-image-$series" | grep -E -- "[0-9]-$flavour\$" | sort -V | tail -1)
	(cd "$work" && apt-get "${apt[@]}" download "$kernel" busybox-static)
	rm -rf "$cache.partial"
	for package in "$work"/*.deb; do dpkg-deb -x "$package" "$cache.partial"; done
	for dir in bin lib; do [[ -d $cache.partial/$dir ]] || ln -s "usr/$dir" "$cache.partial/$dir"; done
	depmod -b "$cache.partial" "${kernel#linux-image-}"
	mv "$cache.partial" "$cache"
fi

root=$work/root
mkdir -p "$root"/{bin,dev,proc,sys,run,tmp,modules}
cp "$cache/bin/busybox" "$root/bin/"
dpkg-deb -x dist/pfshaper_*_arm64.deb "$root"
GOARCH=arm64 go test -c -trimpath -tags vm -ldflags '-s -w' -o "$root/" ./e2e
modprobe -C /dev/null -d "$cache" -S "$(basename "$cache"/lib/modules/*)" --show-depends -a \
	veth tun bridge vxlan wireguard sch_ingress cls_bpf crc32c_generic nf_tables | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
	while read -r file; do
		name=$(basename "$file" .xz)
		xz -dcf "$file" >"$root/modules/$name"
		echo "/modules/$name" >>"$root/modules/order"
	done
printf %s "$run" >"$root/selection"
cat >"$root/init" <<'END'
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev; mount -t cgroup2 cgroup /sys/fs/cgroup
for module in $(cat /modules/order); do insmod "$module"; done
export PATH=/bin:/usr/bin PFSHAPER_BIN=/usr/bin PFSHAPER_REQUIRE_KERNEL=1 PFSHAPER_GUEST_DEB=installed
echo "guest: Linux $(uname -rm), $(grep -m 1 KernelPageSize /proc/self/smaps | tr -s ' '), $(pfshaperd --version)"
/e2e.test -test.v -test.run "$(cat /selection)" && ! dmesg | grep -E -A 25 'BUG:|WARNING: CPU|Oops' && echo "guest: all passed"
sleep 1 # for the console to drain
reboot -f
END
chmod +x "$root/init"
(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"

timeout --foreground 20m qemu-system-aarch64 -machine virt -accel tcg -cpu "$cpu" -smp 1 -m 2048 \
	-nodefaults -nic none -display none -serial stdio -no-reboot -kernel "$cache"/boot/vmlinuz-* -initrd "$work/initramfs" \
	-append "console=ttyAMA0 quiet loglevel=3 panic=-1 mitigations=off cryptomgr.notests ${PI:+PFSHAPER_AF_PACKET=1}" </dev/null |
	tee "$work/console"
if ! grep -q '^guest: all passed' "$work/console" || ! grep -q '^--- PASS' "$work/console"; then
	echo "FAIL on arm64" >&2
	exit 1
fi
