#!/bin/bash
# Usage: build.sh DIR
# Builds tailscaled, tailscale and the tests' coordination server into DIR. Features that the tests do not use
# are left out, and the upload of logs is one of them.
set -euo pipefail
mkdir -p "$1"
out=$(realpath "$1")
cd "$(dirname "$0")"

features=advertiseexitnode,cli,debug,dns,gro,health,ipnbus,netstack,osrouter,serve,tailnetlock,unixsocketidentity,useexitnode
tags=$(go tool featuretags --min --add="$features")
go build -buildvcs=false -tags "$tags" -o "$out/" tailscale.com/cmd/tailscaled ./control
ln -sf tailscaled "$out/tailscale"
