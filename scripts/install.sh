#!/bin/bash
# Usage: install.sh install|uninstall BINDIR DESTDIR PREFIX
# BINDIR holds the two commands. The man pages and the completion come from bin/share.
set -euo pipefail
cd "$(dirname "$0")/.."
action=$1 bin=$2 destdir=$3 prefix=${4%/}
root=$destdir$prefix
umask 022

put() { # put MODE DIRECTORY FILE...
	install -D -m "$1" -t "$root/$2" "${@:3}"
}

case $action in
install)
	put 755 bin "$bin"/pfshaper "$bin"/pfshaperd
	put 644 lib/systemd/system scripts/system/*.service
	sed -i "s|=/usr/bin/|=$prefix/bin/|" "$root"/lib/systemd/system/pfshaper{d,-lockdown,-firewall}@.service
	put 644 lib/systemd/network scripts/system/*.network
	put 644 lib/udev/rules.d scripts/system/*.rules
	put 644 share/man/man1 bin/share/*.1
	put 644 share/man/man8 bin/share/*.8
	put 644 share/bash-completion/completions bin/share/bash/*
	put 644 share/fish/vendor_completions.d bin/share/fish/*
	# Debian's zsh looks in a directory of its own under /usr.
	put 644 "share/zsh/$([[ $prefix == /usr ]] && echo vendor-completions || echo site-functions)" bin/share/zsh/*
	put 644 share/doc/pfshaper README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md LICENSE
	put 644 share/doc/pfshaper/examples scripts/system/example.toml
	cp -R --no-preserve=mode docs "$root/share/doc/pfshaper/"
	if [[ -n $destdir || $EUID == 0 ]]; then
		install -d "$destdir/etc/pfshaper"
	fi
	;;
uninstall)
	if [[ -z $destdir && $EUID == 0 && -x $root/bin/pfshaper ]]; then
		PATH=$root/bin:$PATH scripts/debian/prerm remove
	fi
	rm -f "$root"/bin/pfshaper{,d} \
		"$root"/lib/systemd/system/pfshaper{d,-lockdown,-firewall}@.service \
		"$root"/lib/systemd/network/10-pfshaper.network \
		"$root"/lib/udev/rules.d/85-pfshaper.rules \
		"$root"/share/man/man1/pfshaper{,-*}.1 "$root"/share/man/man8/pfshaperd.8 \
		"$root"/share/bash-completion/completions/pfshaper{,d} \
		"$root"/share/fish/vendor_completions.d/pfshaper{,d}.fish \
		"$root"/share/zsh/{vendor-completions,site-functions}/_pfshaper{,d}
	rm -rf "$root/share/doc/pfshaper"
	rmdir "$destdir/etc/pfshaper" 2>/dev/null || true # it stays if the user has files there
	;;
esac

if [[ -z $destdir && $EUID == 0 && -d /run/systemd/system ]]; then
	systemctl daemon-reload
fi
