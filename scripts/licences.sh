#!/bin/bash
# Usage: licences.sh DIR
# Copies into DIR the licences of all that the two commands link: Go's, and each module's under the module's path.
# Fails on a module without one.
set -euo pipefail
cd "$(dirname "$0")/.."
out=$1
shopt -s nullglob nocaseglob extglob

# Some distributions keep Go's licence apart from its tree.
go_licence=$(go env GOROOT)/LICENSE
[[ -e $go_licence ]] || go_licence=$(printf '%s\n' /usr/share/doc/golang-*-go/copyright /usr/share/licenses/go*/LICENSE | tail -1)
install -D -m 644 "$go_licence" "$out/go/LICENSE"

# A package may bring terms of its own, such as a font's, so every folder from it up to its module counts.
go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}}|{{.Dir}}|{{$.Dir}}{{end}}{{end}}' ./cmd/... |
	while IFS='|' read -r module root dir; do
		while [[ $dir == "$root"* ]]; do
			for file in "$dir"/@(licen[cs]e|copying|notice|patents)!(*.go) "$dir"/licenses/*; do
				copy=$out/$module${file#"$root"}
				[[ -d $file || -e $copy ]] || install -D -m 644 "$file" "$copy"
			done
			dir=${dir%/*}
		done
		[[ -d $out/$module ]] || {
			echo "$module has no licence file, so it cannot be shipped" >&2
			exit 1
		}
	done
