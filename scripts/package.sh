#!/bin/bash
# Usage: package.sh VERSION LDFLAGS
# Builds a package in dist/ for each of ARCHES (amd64 arm64) and FORMATS (deb rpm). It needs no root.
set -euo pipefail
cd "$(dirname "$0")/.."
export VERSION=$1
ldflags=$2 checkout=$PWD
umask 022

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# nfpm is pinned here, so that its many requirements stay out of go.mod.
GOBIN=$work go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
mkdir -p dist
rm -f dist/pfshaper*.{deb,rpm}

# finish_deb and finish_rpm add what one format needs to the folder $1, which has the files in tree/.
finish_deb() {
	install -D -m 644 scripts/debian/lintian-overrides "$1/tree/usr/share/lintian/overrides/pfshaper"
	install -D -t "$1/scripts" scripts/debian/{postinst,prerm,postrm}
	local doc=$1/tree/usr/share/doc/pfshaper
	mv "$doc"/{LICENSE,copyright}
	cat >>"$doc/copyright" <<-'END'
		On Debian, that licence is in /usr/share/common-licenses/GPL-2.

		The commands contain the Go modules named in /usr/share/doc/pfshaper/licences/,
		under the licences there.
	END
	printf 'pfshaper (%s) unstable; urgency=medium\n\n  * See the history of the source for what has changed.\n\n -- %s  %s\n' \
		"$VERSION" "$(sed -n 's/^maintainer: //p' scripts/nfpm.yaml)" "$(date -R -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}")" |
		gzip -9n >"$doc/changelog.gz"
}

# rpm runs Debian's scripts. It passes them the number of versions that will be installed, and dpkg a word.
# shellcheck disable=SC2016
finish_rpm() {
	mv "$1"/tree/usr/share/zsh/{vendor-completions,site-functions}
	mkdir "$1/scripts"
	{ echo 'if [ "$1" = 1 ]; then set -- configure; else set -- configure earlier; fi' && cat scripts/debian/postinst; } >"$1/scripts/postinst"
	for script in prerm postrm; do
		{ echo 'if [ "$1" = 0 ]; then set -- remove; else set -- upgrade; fi' && cat "scripts/debian/$script"; } >"$1/scripts/$script"
	done
}

for ARCH in ${ARCHES:-amd64 arm64}; do
	export ARCH
	GOOS=linux GOARCH=$ARCH go build -trimpath -ldflags "-s -w $ldflags" -o "$work/$ARCH/" ./cmd/...
	GOOS=linux GOARCH=$ARCH scripts/licences.sh "$work/$ARCH/licences"
	for format in ${FORMATS:-deb rpm}; do
		stage=$work/$ARCH/$format
		scripts/install.sh install "$work/$ARCH" "$stage/tree" /usr
		gzip -9nr "$stage/tree/usr/share/man"
		cp -R "$work/$ARCH/licences" "$stage/tree/usr/share/doc/pfshaper/"
		"finish_$format" "$stage"
		(cd "$stage" && "$work/nfpm" package --config "$checkout/scripts/nfpm.yaml" --packager "$format" --target "$checkout/dist/")
	done
done
