#!/bin/bash
# Prints a folder that holds Debian's 6.12 built with pi.config: like a Raspberry Pi's kernel, it has no AF_XDP and no BTF.
# The first call builds it, with JOBS compilers at once (one for each CPU). After a change to pi.config, make goes on from there.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")"

config=$PWD/pi.config
cache=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-vm
tree=$cache/linux-source-6.12
dir=$cache/linux-pi

unpack() {
	local work
	work=$(mktemp -d "$tree.XXXXXX")
	(cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" linux-source-6.12)
	dpkg-deb -x "$work"/*.deb "$work"
	tar -xf "$work/usr/src/linux-source-6.12.tar.xz" -C "$work"
	mv "$work/linux-source-6.12" "$tree"
	rm -rf "$work"
}

# Kconfig drops in silence an option whose conditions are not met.
configure() {
	make -s tinyconfig >/dev/null
	scripts/kconfig/merge_config.sh -m .config "$config" >/dev/null
	make -s olddefconfig
	if grep ^CONFIG_ "$config" | grep -vxFf .config; then
		echo "the kernel did not take these lines of $config"
		return 1
	fi
}

build() {
	local modules
	../need.sh kernel
	mkdir -p "$cache"
	[[ -d $tree ]] || unpack
	cd "$tree"
	configure
	make -s -j "${JOBS:-$(nproc)}" bzImage modules
	rm -rf "$dir"
	modules=$dir/lib/modules/$(make -s kernelrelease)
	install -D -m 644 arch/x86/boot/bzImage "$dir/boot/vmlinuz-pi"
	install -D -m 644 -t "$modules" modules.{order,builtin,builtin.modinfo}
	depmod -b "$dir" "${modules##*/}"
	cp "$config" "$dir"
}

cmp -s "$config" "$dir/pi.config" || build >&2
echo "$dir"
