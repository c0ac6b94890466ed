#!/bin/bash
# Prints a folder that holds the released version, which today's code must stay compatible with: its source, and
# its two commands in bin/. The first call builds it from git's history. Exits with 3 if the history lacks it.
set -euo pipefail
cd "$(dirname "$0")/.."

commit=ffce6462fe270a1a09a75d3fcb8b735424c8bd94
dir=${XDG_CACHE_HOME:-$HOME/.cache}/pfshaper-released/$commit

if [[ ! -d $dir ]]; then
	git=(git -c safe.directory="$(pwd -P)")
	if ! "${git[@]}" cat-file -e "$commit^{commit}" 2>/dev/null; then
		echo "git and a clone with the released commit ${commit::7} (in a shallow one, run 'git fetch --unshallow')" >&2
		exit 3
	fi
	mkdir -p "${dir%/*}"
	work=$(mktemp -d "$dir.XXXXXX")
	trap 'rm -rf "$work"' EXIT
	"${git[@]}" archive "$commit" | tar -x -C "$work"
	CGO_ENABLED=0 go build -C "$work" -buildvcs=false -ldflags "-X pfshaper/internal/cli.version=${commit::7}" -o bin/ ./cmd/...
	mv -T "$work" "$dir" 2>/dev/null || [[ -d $dir ]] # another call may have been faster
fi
echo "$dir"
