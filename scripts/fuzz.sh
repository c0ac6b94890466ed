#!/bin/bash
# Runs each fuzz target for FUZZTIME. Go fuzzes only one target at a time.
#
# `go test -fuzz` would compile every library again to count its branches, which takes minutes. Here only the
# project's own code is counted.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
corpus=$(go env GOCACHE)/fuzz/pfshaper

grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sort | while IFS=': ' read -r file _ target; do
	folder=$(dirname "$file")
	echo "$target in $folder"
	go test -c -vet off -gcflags 'pfshaper/...=-d=libfuzzer' -o "$work/test" "$folder"
	(cd "$folder" && "$work/test" -test.run '^$' -test.fuzz "^$target\$" -test.fuzzcachedir "$corpus/$folder" \
		-test.fuzztime "${FUZZTIME:-3s}" -test.fuzzminimizetime 1s)
done
