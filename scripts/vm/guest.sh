#!/bin/bash
# Runs inside the guest, as its only service.
cd /tests || exit
# shellcheck source=/dev/null
. ./settings
export PFSHAPER_BIN=/usr/bin PFSHAPER_REQUIRE_KERNEL=1 PFSHAPER_GUEST_DEB=/tests/pfshaper.deb

echo "guest: Linux $(uname -r)"
modprobe tun
passed=yes
[[ -e last-boot.pcap ]] || dpkg --install "$PFSHAPER_GUEST_DEB" >/dev/null || passed=
./loader.test -test.run "$RUN" || passed=
./rt.test -test.run "$RUN" || passed=
: "${E2E:=^Test(VM|Tunnel|Retimer|Gateway|UnitCapabilities|RecipeLaptop|Offloaded|Routed|Checksums|AConnection)}"
./e2e.test -test.v -test.timeout 30m -test.run "${RUN:-$E2E}" || passed=
if dmesg | grep -E -A 25 'BUG:|WARNING: CPU|Oops'; then
	passed=
fi
if [[ -n $passed && -e /run/reboot-wanted ]]; then
	echo "guest: rebooting"
	modprobe -a virtio_pci virtio_blk
	exec systemctl start --no-block reboot.target
fi
[[ -z $passed ]] || echo "guest: all passed"
sleep 1 # for the console to drain
busybox reboot -f
