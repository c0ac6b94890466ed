#!/bin/bash
# Usage: need.sh GROUP...
# Installs the Debian packages that the groups need and the machine lacks. Without root or apt it lists them and fails.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

# Each word is PACKAGE:PROOF, where the proof is a command or a file that the package brings.
declare -A groups=(
	[test]="gcc:gcc libc6-dev:/usr/include/stdlib.h git:git
		iproute2:ip nftables:nft iptables:iptables procps:sysctl util-linux:setpriv iputils-ping:ping ethtool:ethtool tcpdump:tcpdump
		bpftool:bpftool wireguard-tools:wg-quick wireguard-go:wireguard-go openvpn:openvpn openssl:openssl chromium:chromium
		dnsmasq-base:dnsmasq"
	[ci]="make:make clang-14:clang-14 llvm-14:llvm-strip-14 libbpf-dev:/usr/include/bpf/bpf_helpers.h
		linux-libc-dev:/usr/include/linux/bpf.h shellcheck:shellcheck systemd:systemd-analyze man-db:man
		lintian:lintian rpm:rpm bash-completion:/usr/share/bash-completion/bash_completion"
	[arm64]="qemu-system-arm:qemu-system-aarch64 cpio:cpio kmod:depmod xz-utils:xz"
	[kernel]="make:make gcc:gcc flex:flex bison:bison bc:bc libelf-dev:/usr/include/libelf.h xz-utils:xz kmod:depmod"
	[vm]="qemu-system-x86:qemu-system-x86_64 busybox-static:busybox cpio:cpio kmod:depmod xz-utils:xz iw:iw
		wpasupplicant:wpa_supplicant hostapd:hostapd systemd:systemctl"
)

missing=()
for group; do
	for word in ${groups[$group]}; do
		proof=${word#*:}
		if [[ $proof == /* && -e $proof ]] || command -v "$proof" >/dev/null; then
			continue
		fi
		missing+=("${word%%:*}")
	done
done
((${#missing[@]})) || exit 0

if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
	echo "These packages are missing (by their Debian names): ${missing[*]}" >&2
	exit 1
fi
echo "Installing Debian packages: ${missing[*]}" >&2
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq || echo "apt-get update failed; trying with the lists at hand" >&2
apt-get install -qq -y --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" </dev/null
