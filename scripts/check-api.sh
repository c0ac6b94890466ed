#!/bin/bash
# Fails if code written against the released version's exported packages may no longer compile.
set -euo pipefail
cd "$(dirname "$0")/.."

released=$(scripts/released.sh)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
GOBIN=$work go install golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f

status=0
for package in loader policy slotclock solver; do
	(cd "$released" && "$work/apidiff" -w "$work/$package" "pfshaper/$package")
	breaks=$("$work/apidiff" -incompatible "$work/$package" "pfshaper/$package")
	# A signature is the same if only the folder of an internal type differs, since no caller can name that.
	breaks=$(sed -E 's|pfshaper/internal/([a-z]+/)*||g; /: changed from (.*) to \1$/d' <<<"$breaks")
	if [[ -n $breaks ]]; then
		printf 'These changes to %s break the released API:\n%s\n' "$package" "$breaks" >&2
		status=1
	fi
done
exit "$status"
