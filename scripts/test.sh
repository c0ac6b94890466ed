#!/bin/bash
# Runs every test. With PFSHAPER_REQUIRE_KERNEL=1, a test that would skip for want of something fails instead.
#
# The tests that need no kernel run under the race detector, and without privileges. The kernel tests spend most of
# their time listening, so the others run beside them at idle priority.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/background.sh
. scripts/background.sh

# The supervisor and the engine are tested over fakes, and must keep this share of their statements covered.
core=(pfshaper/internal/daemon pfshaper/internal/datapath/engine)
least_coverage=75
# The race detector makes arithmetic twenty times slower, so these packages and tests run without it. Those that start
# goroutines are taken through it by the other tests of cmd/pfshaper.
heavy=(pfshaper/internal/study/{advise,attack,figures,sim} pfshaper/internal/check/selftest/decoder)
slow='^Test(FiguresFromTraces|FiguresWithoutTracesSayTheyAreSynthetic|AlternateReachesThePapersExamples)$'

# `make lint` runs go vet.
tests=(go test -vet off)
race=(env CGO_ENABLED=1 "${tests[@]}" -race -skip "$slow" -timeout 30m)
if ((EUID == 0)); then
	scripts/need.sh test || echo "The tests that need them will skip." >&2
	race+=(-exec "'$PWD/scripts/as-nobody.sh'")
fi
if ! command -v "$(go env CC)" >/dev/null; then
	echo "The race detector needs a C compiler: install gcc." >&2
	exit 1
fi

if [[ -z ${PFSHAPER_BIN:-} ]]; then
	chmod 755 "$work" # some tests run the commands as another user
	export PFSHAPER_BIN=$work/bin
	CGO_ENABLED=0 go build -o "$PFSHAPER_BIN/" ./cmd/...
fi

# A package has kernel tests if its tests import a way into the kernel.
plain=() kernel=() mixed=()
packages=$(go list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}} {{join .TestImports " "}} {{join .XTestImports " "}}{{end}}' ./...)
while read -r package imports; do
	if [[ " $imports " =~ \ (pfshaper/internal/check/netlab(/labtest)?|github.com/vishvananda/netns|github.com/cilium/ebpf)\  ]]; then
		kernel+=("$package")
		[[ " pfshaper/e2e ${core[*]} " == *" $package "* ]] || mixed+=("$package")
	elif [[ " ${core[*]} ${heavy[*]} " != *" $package "* ]]; then
		plain+=("$package")
	fi
done <<<"$packages"

status=0
in_background "${race[@]}" "${plain[@]}"

if [[ -z ${PFSHAPER_DATA:-} && ! -e ../shared/data ]]; then
	echo "The tests on public traces and captures will skip: PFSHAPER_DATA names no folder that holds them." >&2
fi

# Kernel tests run real-time threads and count frames, so their packages take turns. They run the built
# commands, which Go's test cache does not watch.
if ((EUID == 0)); then
	"${tests[@]}" -p 1 -count 1 -timeout 25m "${kernel[@]}" || status=1
else
	# Only -v names the tests that skip.
	"${tests[@]}" -p 1 -count 1 -v "${kernel[@]}" | grep -Ev '^ *(=== |--- PASS|PASS$)' || status=1
	echo "The kernel tests need root: run 'sudo make test' for those." >&2
fi

# These packages' kernel tests have had their turn, and skip now.
PFSHAPER_REQUIRE_KERNEL='' "${race[@]}" "${mixed[@]}" || status=1
PFSHAPER_REQUIRE_KERNEL='' "${race[@]}" -cover "${core[@]}" | tee "$work/coverage" || status=1
for package in "${core[@]}"; do
	covered=$(sed -n "s|^ok[[:space:]]*${package}[[:space:]].*coverage: \([0-9]*\)\..*|\1|p" "$work/coverage")
	if ((${covered:-0} < least_coverage)); then
		echo "FAIL: the passing tests of $package cover ${covered:-0}% of its statements, and must cover $least_coverage%" >&2
		status=1
	fi
done
"${tests[@]}" "${heavy[@]}" || status=1
mapfile -t folders < <(grep -rlE --include='*_test.go' "^func ${slow:1:-1}\(" . | xargs dirname | sort -u)
"${tests[@]}" -run "$slow" "${folders[@]}" || status=1

await_background || status=1
exit "$status"
