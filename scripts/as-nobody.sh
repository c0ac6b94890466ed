#!/bin/bash
# Usage: go test -exec scripts/as-nobody.sh ...
# Runs a test binary that root has built as the user nobody, so that it can neither use the kernel's privileged
# parts nor change the machine's files. It keeps the right to read, since the checkout may be in a closed folder.
set -euo pipefail

home=$(mktemp -d)
trap 'rm -rf "$home"' EXIT
# Go has the test write its log and its coverage beside the binary.
chown -R nobody "$home" "$(dirname "$1")"
GOMODCACHE=$(go env GOMODCACHE) HOME=$home GOCACHE=$home/go XDG_CACHE_HOME=$home/cache XDG_CONFIG_HOME=$home/config \
	setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups \
	--inh-caps +dac_read_search --ambient-caps +dac_read_search "$@"
