#!/bin/bash
# Usage: check-package.sh PACKAGE.deb|PACKAGE.rpm
# Installs the package, shapes a link with it, upgrades it and removes it. Needs root, and a machine without pfshaper.
#
#   near (eth0, 192.0.2.1, shaped) ---- far (eth0, 192.0.2.2, captures)
#
# It runs with a network, a /run and a /var/lib/pfshaper of its own, so that the package's scripts see neither
# the machine's service manager, nor its namespaces, nor its state.
set -euo pipefail

if [[ ${2:-} != isolated ]]; then
	exec unshare --mount --net "$0" "$(realpath "$1")" isolated
fi
mount -t tmpfs tmpfs /run
mkdir /run/var-lib
mount --rbind /var/lib /run/var-lib
mount -t tmpfs -o mode=755 tmpfs /var/lib
find /run/var-lib -mindepth 1 -maxdepth 1 ! -name pfshaper -exec ln -s -t /var/lib {} +
PATH=/usr/bin:/bin:/usr/sbin:/sbin

fail() {
	echo "check-package: $*" >&2
	exit 1
}
near() { ip netns exec near "$@"; }
state_is() { [[ $(near pfshaper status --iface eth0 --json || true) =~ \"state\":\ *\"$1\" ]]; }
await_state() {
	for _ in {1..100}; do
		if state_is "$1"; then return; fi
		sleep 0.1
	done
	fail "the state did not become $1"
}
reaches() { near ping -q -c 3 -i 0.2 -W 1 192.0.2.2 >/dev/null; }
# completes prints what bash offers for a command and the beginning of a word.
completes() {
	bash -c '. /usr/share/bash-completion/bash_completion; . "/usr/share/bash-completion/completions/$0"
		COMP_WORDS=("$0" "$1") COMP_CWORD=1 COMP_LINE="$0 $1"; COMP_POINT=${#COMP_LINE}
		"__start_$0" 2>/dev/null; echo "${COMPREPLY[*]}"' "$@"
}
start() {
	ip netns exec near pfshaperd --iface eth0 --config example.toml "$@" &
	daemon=$!
	await_state shaping
}

! command -v pfshaper >/dev/null || fail "pfshaper is installed already, and this check would remove it"
work=$(mktemp -d)
package=$1
if [[ $package == *.deb ]]; then
	version=$(dpkg-deb --field "$package" Version)
	install_package() { dpkg --path-include='*' --install "$package"; } # slim images tell dpkg to leave out documentation
	remove_package() { dpkg --remove pfshaper; }
	purge_package() { dpkg --purge pfshaper; }
else
	# With a database of its own, rpm works on Debian too. That database does not know /bin/sh.
	rpm=(rpm --dbpath "$work/rpm")
	[[ ! -e /etc/debian_version ]] || rpm+=(--force-debian)
	version=$("${rpm[@]}" --query --package --queryformat '%{VERSION}' "$package")
	install_package() { "${rpm[@]}" --upgrade --replacepkgs --nodeps "$package"; }
	remove_package() { "${rpm[@]}" --erase pfshaper; }
	purge_package() { remove_package; }
fi
trap 'jobs -p | xargs -r kill; purge_package >/dev/null 2>&1 || true; rm -rf "$work"' EXIT
cd "$work"

install_package
[[ ! -e /run/pfshaper ]] || fail "installing started something"
if compgen -G '/etc/systemd/system/*.wants/pfshaper*'; then fail "installing enabled a unit"; fi
[[ $(pfshaperd --version) == *" $version" ]] || fail "the command and the package differ in version"
complaints=$(
	systemd-analyze verify pfshaperd@eth0.service pfshaper-{lockdown,firewall}@eth0.service 2>&1 | grep pfshaper || true
	for page in /usr/share/man/man?/pfshaper*; do { man --warnings --local-file "$page" >/dev/null; } 2>&1; done
)
[[ -z $complaints ]] || fail "$complaints"
for licence in go github.com/cilium/ebpf; do
	[[ -s /usr/share/doc/pfshaper/licences/$licence/LICENSE ]] || fail "the licence of $licence is missing"
done
[[ $(completes pfshaper sta) == status && $(completes pfshaperd --lock) == --lockdown ]] || fail "bash does not complete"
cp /usr/share/doc/pfshaper/examples/example.toml .
pfshaper plan --config example.toml

ip netns add near
ip netns add far
ip -n near link add eth0 type veth peer name eth0 netns far
ip -n near address add 192.0.2.1/24 dev eth0
ip -n far address add 192.0.2.2/24 dev eth0
ip -n near link set eth0 up
ip -n far link set eth0 up
untouched=$(ip -n near -brief link | cut -d' ' -f1)

start
ip netns exec far timeout 20 tcpdump -Z root -i eth0 -Q in -c 400 -nn -e -q -l 'not arp and not ip6' >capture 2>/dev/null &
capture=$!
until [[ -s capture ]] || ! kill -0 "$capture"; do sleep 0.1; done
reaches || fail "nothing passes while shaping"
wait "$capture" || fail "the stream of frames stopped"
[[ $(grep -c 'length 1514:' capture) == 400 ]] || fail "not every frame is 1514 bytes: $(grep -v 'length 1514:' capture | head)"
grep -q 'ICMP echo request' capture || fail "the capture has no real packet"
grep -q 0x88b5 capture || fail "the capture has no dummy"

mkdir -p /var/lib/pfshaper
touch /var/lib/pfshaper/spent
install_package
state_is shaping || fail "an upgrade unloaded the daemon"
[[ -e /var/lib/pfshaper/spent ]] || fail "an upgrade lost the daemon's state"

# The hardest case for removal: a gate and a firewall rule with no daemon behind them.
kill "$daemon"
wait "$daemon"
start --lockdown
kill -KILL "$daemon"
await_state blocked
! reaches 2>/dev/null || fail "packets pass while blocked"

remove_package
reaches || fail "removing the package left the link blocked"
[[ $(ip -n near -brief link | cut -d' ' -f1) == "$untouched" ]] || fail "removing the package left a device"
[[ -z $(near nft list ruleset) ]] || fail "removing the package left a firewall rule"
[[ ! -e /usr/bin/pfshaperd ]] || fail "removing the package left its files"
[[ -e /var/lib/pfshaper/spent ]] || fail "removing the package lost the daemon's state"
if [[ $package == *.deb ]]; then
	purge_package
	[[ ! -e /var/lib/pfshaper ]] || fail "purging the package left the daemon's state"
fi
echo "check-package: passed"
