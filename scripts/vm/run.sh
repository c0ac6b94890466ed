#!/bin/bash
# Boots Debian's kernels under QEMU and runs the kernel tests in each. Emulation is in software, and the guest has
# no way to any network. Root is needed only to install missing tools.
#
#   KERNELS  the series to boot (6.1 6.12); "pi" is the kernel of pi-kernel.sh
#   CPUS     the guest's CPUs (1); the tests of clock_cpu need 2
#   ICOUNT   unless it is set and empty, the guest's clock counts instructions, 2 ns each, so that a slow or busy host
#            does not show in it. A daemon blocks its traffic when its clock lags.
#   RUN      the tests to run, as for go test -run (the loader's, and those of e2e that guest.sh names)
#   E2E      the same for e2e alone
#   WITH     what extra.sh is to add to the guest
set -euo pipefail
cd "$(dirname "$0")/../.."

ICOUNT=${ICOUNT-1}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-vm
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$cache"

# fetch prints the directory that holds the newest kernel of a series, unpacked.
fetch() {
	local package
	package=$(apt-cache pkgnames "linux-image-$1." | grep -E -- '[0-9]-amd64$' | sort -V | tail -1 || true)
	if [[ -z $package ]]; then
		echo "apt knows no amd64 kernel $1: run apt-get update (Debian 12 has both 6.1 and 6.12)" >&2
		return 1
	fi
	if [[ ! -d $cache/$package ]]; then
		(cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package") >&2
		rm -rf "$cache/partial"
		dpkg-deb -x "$work/$package"_*.deb "$cache/partial"
		[[ -d $cache/partial/lib ]] || ln -s usr/lib "$cache/partial/lib"
		depmod -b "$cache/partial" "${package#linux-image-}"
		mv "$cache/partial" "$cache/$package"
	fi
	echo "$cache/$package"
}
shopt -s inherit_errexit

scripts/need.sh test vm
go test -c -tags vm -ldflags '-s -w' -o "$work/tests/" ./e2e ./loader ./internal/linux/rt
cp -r loader/testdata "$work/tests"
echo "RUN='${RUN:-}' E2E='${E2E:-}'" >"$work/tests/settings"
cp dist/pfshaper_*_amd64.deb "$work/tests/pfshaper.deb"

extras=()
for name in ${WITH:-}; do extras+=("$(scripts/vm/extra.sh "$name")"); done

# boot runs the guest until it reboots. Its two network cards are joined by a cable, and by that to nothing else.
boot() {
	truncate -s 0 "$work/disk"
	truncate -s 256M "$work/disk"
	timeout --foreground 20m qemu-system-x86_64 -accel tcg ${ICOUNT:+-icount shift=1,sleep=off} -cpu qemu64,+rdrand -smp "${CPUS:-1}" -m 3072 \
		-nodefaults -display none -serial stdio -no-reboot -drive "file=$work/disk,format=raw,if=virtio" \
		-netdev hubport,id=near,hubid=0 -device virtio-net-pci,netdev=near,mac=02:00:00:00:00:01,romfile= \
		-netdev hubport,id=far,hubid=0 -device virtio-net-pci,netdev=far,mac=02:00:00:00:00:02,romfile= \
		-object "filter-dump,id=cable,netdev=near,maxlen=128,file=$work/cable.pcap" \
		-kernel "$kernel"/boot/vmlinuz-* -initrd "$work/initramfs" \
		-append 'console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off cryptomgr.notests tsc=reliable' </dev/null | tee "$work/console"
}

status=0
for series in ${KERNELS:-6.1 6.12}; do
	if [[ $series == pi ]]; then
		kernel=$(scripts/vm/pi-kernel.sh)
	else
		kernel=$(fetch "$series")
	fi
	scripts/vm/image.sh "$kernel" "$work/tests" "${extras[@]}" >"$work/initramfs"
	echo "== ${kernel##*/}"
	boot
	# The next boot has the files that the last one saved, and all that crossed the cable in it.
	while grep -q '^guest: rebooting' "$work/console"; do
		rm -rf "$work/saved"
		install -D "$work/cable.pcap" "$work/saved/tests/last-boot.pcap"
		tar -xpf "$work/disk" -C "$work/saved"
		scripts/vm/image.sh "$kernel" "$work/tests" "${extras[@]}" "$work/saved" >"$work/initramfs"
		boot
	done
	if ! grep -q '^guest: all passed' "$work/console"; then
		echo "FAIL on ${kernel##*/}" >&2
		status=1
	fi
done
exit "$status"
