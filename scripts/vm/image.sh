#!/bin/bash
# Usage: image.sh KERNELDIR TESTDIR [EXTRADIR...] > INITRAMFS
# Builds a guest out of this machine's own programs: systemd, dpkg and the network tools, with busybox for the rest.
set -euo pipefail
kernel=$1 tests=$2 here=$(dirname "$0")
shift 2
release=$(basename "$kernel"/lib/modules/*)

programs=(bash dnsmasq ip tc wg wg-quick nft ethtool bpftool iw hostapd wpa_supplicant wpa_cli setpriv nsenter unshare sysctl modprobe
	ip{,6}tables{,-nft} /usr/lib/x86_64-linux-gnu/xtables/lib{xt,ipt}_*.so
	dpkg dpkg-deb dpkg-split dpkg-query tar systemctl journalctl /lib/systemd/systemd /lib/systemd/systemd-{journald,networkd,shutdown})
modules=(veth tun ipvlan ip_gre dummy bridge 8021q vxlan wireguard macsec mac80211_hwsim sch_ingress sch_tbf sch_htb sch_fq_codel cls_bpf
	crc32c_generic ccm gcm ctr cmac ghash_generic seqiv drbg jitterentropy_rng sha512_generic overlay virtio_{pci,net,blk}
	nf_tables nf_conntrack_netlink br_netfilter xfrm_user xt_{tcpudp,conntrack,addrtype,comment,nat,MASQUERADE})
# Which of nftables' expressions are modules differs between the kernels.
for file in "$kernel/lib/modules/$release"/kernel/net/netfilter/nft_*; do modules+=("$(basename "${file%.ko*}")"); done

image=$(mktemp -d)
trap 'rm -rf "$image"' EXIT
root=$image/root
mkdir -p "$root"/{usr/{bin,lib,lib64},etc/systemd/system,dev,proc,sys,run,tmp,root,var/{tmp,log,lib/dpkg/{info,updates}}}
ln -s bin "$root/usr/sbin"
ln -s usr/{bin,sbin,lib,lib64} "$root"
ln -s ../run "$root/var/run"
touch "$root"/{etc/machine-id,var/lib/dpkg/status}
printf '%s\n' root:x:0:0::/root:/bin/sh systemd-network:x:998:998::/:/bin/false nobody:x:65534:65534::/:/bin/false >"$root/etc/passwd"
printf '%s\n' root:x:0: docker:x:997: systemd-network:x:998: nogroup:x:65534: >"$root/etc/group"
echo 'NAME=test-guest' >"$root/etc/os-release"

for program in "${programs[@]}"; do
	path=$(command -v "$program" || ls "$program")
	echo "$path"
	ldd "$path" 2>/dev/null | grep -o '/[^ ]*' || true
done | sort -u | while read -r file; do
	install -D "$file" "$root$file"
done
ln -s bash "$root/usr/bin/sh" # busybox's own shell would run its applets in place of the real programs
install "$(command -v busybox)" "$root/usr/bin/busybox"
for applet in $(busybox --list) ldconfig; do
	[[ -e $root/usr/bin/$applet ]] || ln -s busybox "$root/usr/bin/$applet"
done

# Some of the modules are built into one kernel or the other, and the kernel "pi" has no module at all.
mkdir -p "$root/lib/modules/$release"
if [[ -d $kernel/lib/modules/$release/kernel ]]; then
	modprobe -C /dev/null -d "$kernel" -S "$release" --show-depends -a "${modules[@]}" | awk '$1 == "insmod" { print $2 }' | sort -u |
		xargs install -t "$root/lib/modules/$release"
fi
find "$root/lib/modules" -name '*.xz' -exec xz -d {} +
cp "$kernel/lib/modules/$release"/modules.{order,builtin,builtin.modinfo} "$root/lib/modules/$release"
depmod -b "$root" "$release"

cp /lib/systemd/system/{{sysinit,basic,multi-user,network-pre,network,shutdown}.target,systemd-journald.{service,socket},wg-quick@.service} "$root/etc/systemd/system"
install -D -m 644 -t "$root/usr/lib/systemd/system" /lib/systemd/system/{{reboot,final,umount}.target,systemd-{reboot,networkd}.service}
install -D -t "$root/usr/lib/systemd/system-shutdown" "$here/save.sh"
cp "$here/tests.service" "$root/etc/systemd/system"
cp -r "$tests" "$root/tests"
cp "$here/guest.sh" "$root/tests"
for extra; do cp -a --remove-destination "$extra/." "$root"; done

# A unit's sandbox cannot be set up on the kernel's initial file system, so the guest moves off it.
install "$(command -v busybox)" "$image/busybox"
cat >"$image/init" <<'END'
#!/busybox sh
/busybox mkdir /new
/busybox mount -t tmpfs -o mode=755 root /new
/busybox cp -a /root/. /new
exec /busybox switch_root /new /lib/systemd/systemd --unit=tests.service --show-status=no
END
chmod +x "$image/init"
(cd "$image" && find . | cpio --quiet -o -H newc -R 0:0)
