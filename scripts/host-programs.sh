#!/bin/bash
# Prints a folder that holds Debian 13's network managers and firewalls, with all that they depend on. The first
# call fetches the packages and unpacks them. Nothing is installed, and the machine's own apt lists are left alone.
# DEBIAN_MIRROR names the archive; by default it is the one in the machine's apt sources.
set -euo pipefail

suite=trixie
packages=(dbus systemd systemd-resolved network-manager ufw firewalld iptables nftables dnsmasq-base)
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
dir=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-hosts/$suite-$(cksum <<<"${packages[*]}" | cut -d' ' -f1)

fail() {
	echo "$0: $*" >&2
	exit 1
}

own_mirror() {
	# shellcheck disable=SC2016 # apt expands the field
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | sed -n 1p
}

if [[ ! -d $dir ]]; then
	command -v apt-get >/dev/null || fail "apt-get is needed"
	[[ -e $keyring ]] || fail "install debian-archive-keyring"
	mirror=${DEBIAN_MIRROR:-$(own_mirror)}
	[[ -n $mirror ]] || fail "apt knows no Debian archive: run 'apt-get update', or set DEBIAN_MIRROR"

	mkdir -p "${dir%/*}"
	work=$(mktemp -d "$dir.XXXXXX")
	trap 'rm -rf "$work"' EXIT
	mkdir -p "$work"/{state/lists/partial,cache/archives/partial,empty,root}
	touch "$work/state/status" # with nothing installed, apt fetches every dependency
	echo "deb [signed-by=$keyring] $mirror $suite main" >"$work/sources.list"
	apt=(apt-get -qq -o Dir::State="$work/state" -o Dir::State::status="$work/state/status" -o Dir::Cache="$work/cache"
		-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts="$work/empty"
		-o Dir::Etc::PreferencesParts="$work/empty" -o APT::Sandbox::User="$(id -un)")
	"${apt[@]}" update --error-on=any >&2
	"${apt[@]}" install -y --download-only --no-install-recommends "${packages[@]}" >&2

	for deb in "$work"/cache/archives/*.deb; do
		dpkg-deb --extract "$deb" "$work/root"
		dpkg-deb --show "$deb" >>"$work/root/versions"
	done
	mv -T "$work/root" "$dir" 2>/dev/null || [[ -d $dir ]] # another call may have been faster
fi
echo "$dir"
