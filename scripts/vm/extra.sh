#!/bin/bash
# Usage: extra.sh NAME
# Prints a folder of files to lay over the guest's root. The first call makes it. Nothing is installed on this machine.
#
#   docker    Debian's Docker, with its units
#   apparmor  AppArmor's parser and upstream's profiles, from Debian unstable: no release has the profile of wg-quick
#   earlier   the last package whose set-up ran wg-quick and nft, built from git's history
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/../.."

dir=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-vm/extra-$1
if [[ -d $dir ]]; then
	echo "$dir"
	exit
fi
work=$(mktemp -d "$dir.XXXXXX")
trap 'rm -rf "$work"' EXIT
root=$work/root
mkdir -p "$root"/{tests,usr/{bin,lib/systemd/system}}
apt=(-qq -o APT::Sandbox::User="$(id -un)")

# unpack puts the files of packages into $work/files.
unpack() {
	(cd "$work" && apt-get "${apt[@]}" download "$@")
	for package in "$work"/*.deb; do dpkg-deb -x "$package" "$work/files"; done
}

add_docker() {
	unpack docker.io containerd runc libdevmapper1.02.1 libseccomp2 libsystemd0 libudev1
	cp "$work"/files/usr/*bin/{docker,dockerd,docker-proxy,containerd,containerd-shim-runc-v2} "$work/files/usr/sbin/runc" "$root/usr/bin"
	find "$work/files" -name 'lib*.so.*' -exec cp -a -t "$root/usr/lib" {} +
	find "$work/files" -path '*/systemd/system/*' -type f -exec cp -t "$root/usr/lib/systemd/system" {} +
}

# The parser needs newer libraries than the guest has, so it brings its own.
add_apparmor() {
	local mirror
	# shellcheck disable=SC2016
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
	echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror unstable main" >"$work/sources.list"
	mkdir -p "$work/lists/partial" "$root"/{etc,opt/apparmor}
	apt+=(-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=/dev/null -o Dir::State::Lists="$work/lists"
		-o Dir::State::Status=/dev/null -o Dir::Cache="$work")
	apt-get "${apt[@]}" update
	unpack apparmor libapparmor1 libc6 libgcc-s1 libstdc++6 libzstd1
	cp -a "$work"/files/etc/apparmor.d "$root/etc"
	sed -i -E 's/ flags=\(complain\)//; s/\(complain,/(/' "$root/etc/apparmor.d/wg-quick" # Debian only logs what upstream refuses
	cp -a "$work"/files/usr/{sbin/apparmor_parser,lib/x86_64-linux-gnu/*.so.*} "$root/opt/apparmor"
	printf '#!/bin/sh\ncd /opt/apparmor && exec ./ld-linux-x86-64.so.2 --library-path . ./apparmor_parser "$@"\n' >"$root/usr/bin/apparmor_parser"
	chmod +x "$root/usr/bin/apparmor_parser"
}

add_earlier() {
	mkdir "$work/source"
	git -c safe.directory="$(pwd -P)" archive 6c5902b45a36a66f5721b7e91bdf32b5fcb5598c | tar -x -C "$work/source"
	ARCHES=amd64 FORMATS=deb make -C "$work/source" package VERSION=0.0.0+261.g6c5902b
	cp "$work"/source/dist/*.deb "$root/tests/earlier.deb"
}

"add_$1" >&2
mv "$root" "$dir"
echo "$dir"
