PREFIX  ?= /usr/local
DESTDIR ?=
VERSION ?= $(shell scripts/version.sh)

# sudo resets PATH, so look for Go in the usual places too.
GO_DIR := $(shell scripts/find-go.sh)
export PATH := $(if $(GO_DIR),$(GO_DIR):)$(PATH):/usr/sbin:/sbin
export CGO_ENABLED := 0
# The version comes from version.sh. Go's own stamping fails where git distrusts the directory's owner.
# The packages are built with -trimpath. With it everywhere, Go compiles each library once.
export GOFLAGS := $(shell PATH='$(PATH)' go env GOFLAGS 2>/dev/null) -buildvcs=false -trimpath

LDFLAGS = -X pfshaper/internal/cli.version=$(VERSION)
# What `sudo make` writes stays the user's, so that a later plain `make` can replace it.
GIVE_BACK = @if [ "$$(id -u)" = 0 ] && [ -n "$$SUDO_UID" ]; then chown -hR "$$SUDO_UID:$$SUDO_GID" $(1); fi

.PHONY: build help go demo test lint lint-package fuzz generate soak bench screenshot test-kernels test-systems test-pi test-arm64 test-browser test-hosts test-leak test-pair test-tailscale manual install uninstall package clean

build: go ## build bin/pfshaperd and bin/pfshaper
	env go build -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...
	$(call GIVE_BACK,bin)

help: ## list the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 14

go:
	@command -v go >/dev/null || { echo 'Go was not found. Install Go 1.26 or later, or run: sudo env "PATH=$$PATH" make' >&2; exit 1; }

demo: build ## (root) show what an eavesdropper sees, unshaped and shaped
	bin/pfshaper demo

test: build ## run all tests; as root, install what they need and run the kernel tests too
	scripts/test.sh

lint: go ## gofmt, go vet, staticcheck and shellcheck
	scripts/lint.sh

lint-package: ## fail on lintian's errors in the packages in dist/
	lintian --allow-root --fail-on error dist/*.deb

fuzz: go ## run each fuzz target for FUZZTIME (3s)
	scripts/fuzz.sh

generate: go ## compile the BPF programs (needs clang-14, llvm-14 and libbpf-dev)
	env go generate ./bpf

soak: build ## (root) ten minutes of traffic with reloads, kills, link flaps and a peer that fails
	env go test -tags soak -run TestSoak -timeout 20m -v ./e2e
	env go test -count 1 -run 'TestLinkFlap|TestDeathBlocks|TestReloadsLose' -v ./e2e -idle

test-leak: build ## (root) fail if the self-test finds a leak, in about ten minutes on an idle machine
	PFSHAPER_BIN='$(CURDIR)/bin' go test -tags leak -count 1 -timeout 0 -run 'TestLeak/$(RUN)' -v ./e2e

test-pair: build ## simulate a pair on many paths and for 1000 hours; as root, also run one beside the kernel's TCP
	env go test ./internal/study/sim -timeout 40m -v -all -hours 1000
	env go test -tags soak -run 'TestPairSharesWithKernelTCP|TestPairDrains|TestPairInTLS' -v ./e2e

bench: build ## (root) measure speed, CPU and send-time error; BENCHFLAGS='--only crowd --runs 1' picks
	PFSHAPER_BIN='$(CURDIR)/bin' go run ./scripts/bench $(BENCHFLAGS)
	env go test -run '^$$' -bench AdoptShares ./internal/datapath/engine

screenshot: build ## (root) take the pictures of 'pfshaper ui' for the docs, in 4 minutes
	PFSHAPER_BIN='$(CURDIR)/bin' go test -tags browser -count 1 -run TestFigure ./e2e -figures '$(CURDIR)/docs/figures'
	$(call GIVE_BACK,docs/figures/ui.png docs/figures/household.png)

test-browser: build ## (root) time Chromium's page loads from standby, and walk the live page through its states
	PFSHAPER_BIN='$(CURDIR)/bin' go test -tags browser -count 1 -timeout 45m -run TestBrowser -v ./e2e

test-tailscale: build ## (root) test against three real tailscaled, built from source
	e2e/tailscale/build.sh bin/tailscale
	PFSHAPER_BIN='$(CURDIR)/bin' PFSHAPER_TAILSCALE_BIN='$(CURDIR)/bin/tailscale' go test -tags tailscale -count 1 -run TestTailscale -v ./e2e
	$(call GIVE_BACK,bin)

test-hosts: build ## (root) test beside Debian 13's resolved, networkd, NetworkManager, ufw and firewalld
	scripts/need.sh test
	programs=$$(scripts/host-programs.sh) && PFSHAPER_BIN='$(CURDIR)/bin' PFSHAPER_HOST_PROGRAMS=$$programs \
		PFSHAPER_REQUIRE_KERNEL=1 go test -tags hosts -count 1 -timeout 30m -run '^TestHosts($(RUN))' -v ./e2e

test-kernels: ## test on Debian's 6.1 and 6.12 kernels under QEMU
	ARCHES=amd64 FORMATS=deb $(MAKE) package
	scripts/vm/run.sh

test-systems: ## under QEMU, test setup and join with reboots, a suspend, an upgrade, Docker and AppArmor
	ARCHES=amd64 FORMATS=deb $(MAKE) package
	WITH='earlier docker apparmor' RUN='^TestSetup(Across|Outlasts|Beside|UnderAppArmor)' scripts/vm/run.sh
	RUN='^TestKernelReboots' scripts/vm/run.sh

test-pi: ## under QEMU, test on a kernel that lacks AF_XDP and BTF, as a Raspberry Pi's does; the first run builds it
	ARCHES=amd64 FORMATS=deb $(MAKE) package
	KERNELS=pi E2E='^Test(Pi|VMEthernet|Tunnel|Retimer|Gateway|UnitCapabilities|Offloaded|AConnection|Packing)' \
		scripts/vm/run.sh

test-arm64: ## test the arm64 package on Debian's arm64 kernels under QEMU, with pages of 4 and of 16 kB
	ARCHES=arm64 FORMATS=deb $(MAKE) package
	scripts/vm/arm64.sh
	PI=1 scripts/vm/arm64.sh

manual: build ## write the man pages and shell completion to bin/share
	rm -rf bin/share
	bin/pfshaper __manual bin/share
	$(call GIVE_BACK,bin)

install: manual ## install under DESTDIR and PREFIX (/usr/local); starts nothing
	scripts/install.sh install bin '$(DESTDIR)' '$(PREFIX)'

uninstall: ## stop and unload everything, and remove what install wrote
	scripts/install.sh uninstall bin '$(DESTDIR)' '$(PREFIX)'

package: manual ## build a .deb and an .rpm in dist/, for amd64 and arm64
	scripts/package.sh '$(VERSION)' '$(LDFLAGS)'
	$(call GIVE_BACK,dist)

clean: ## remove bin/ and dist/
	rm -rf bin dist
