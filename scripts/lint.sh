#!/bin/bash
# Checks all Go code, under every build tag, and all shell scripts.
set -euo pipefail
cd "$(dirname "$0")/.."

tags=browser,hosts,leak,soak,vm,tailscale
staticcheck=honnef.co/go/tools/cmd/staticcheck@v0.8.2

fail() {
	echo "lint: $*" >&2
	exit 1
}

unformatted=$(gofmt -l .)
[[ -z $unformatted ]] || fail "run gofmt -w on: $unformatted"

unchecked=$(go list -tags "$tags" -f '{{range .IgnoredGoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}' ./... |
	grep -Ev '(^|_(bpfeb|arm64|amd64|other)\.go)$' || true)
[[ -z $unchecked ]] || fail "add the build tag of these files to $0: $unchecked"

go vet -tags "$tags" ./...
go run "$staticcheck" -tags "$tags" ./...

grep -rlIE --exclude-dir={.git,bin,dist} --exclude='*.go' --exclude='*.md' '^#!/bin/(ba)?sh|^# shellcheck shell' . | xargs shellcheck -x
