#!/bin/bash
# Runs every test. With PFSHAPER_REQUIRE_KERNEL=1, a kernel test that would skip fails instead.
set -euo pipefail
cd "$(dirname "$0")/.."

if ((EUID == 0)); then
	scripts/need.sh test || echo "The tests that need them will skip." >&2
fi

# Kernel tests run real-time threads and count frames, so their packages take turns. They run the built
# commands, which Go's test cache does not watch.
plain=() kernel=()
while read -r package imports; do
	if [[ " $imports " =~ \ (pfshaper/internal/check/netlab|github.com/vishvananda/netns|github.com/cilium/ebpf)\  ]]; then
		kernel+=("$package")
	else
		plain+=("$package")
	fi
done < <(go list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}} {{join .Imports " "}} {{join .TestImports " "}} {{join .XTestImports " "}}{{end}}' ./...)

status=0
if ((${#plain[@]})); then
	go test "${plain[@]}" || status=1
fi
if ((${#kernel[@]} == 0)); then
	exit "$status"
elif ((EUID == 0)); then
	go test -p 1 -count 1 -timeout 20m "${kernel[@]}" || status=1
else
	# Only -v names the tests that skip.
	go test -p 1 -count 1 -v "${kernel[@]}" | grep -Ev '^ *(=== |--- PASS|PASS$)' || status=1
	echo "The kernel tests need root: run 'sudo make test' for those." >&2
fi
exit "$status"
