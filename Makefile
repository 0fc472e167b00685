GO ?= go
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
GOBGP := github.com/osrg/gobgp/v3

# Debian packages. Each target installs those it needs and lacks.
LAB_PACKAGES := iproute2 ethtool frr bird2 iputils-ping
TEST_PACKAGES := $(LAB_PACKAGES) gcc libc6-dev git curl bzip2 xz-utils zstd openbgpd gobgpd exabgp nftables tshark tcpdump iperf3 \
	traceroute iputils-tracepath bgpdump chromium stayrtr prometheus softflowd pmacct nfdump nfdump-sflow fastnetmon debootstrap debian-archive-keyring
BPF_PACKAGES := clang llvm libbpf-dev linux-libc-dev
INSTALL_PACKAGES := sh .ci/install

# Labs need root. Compiling does not, so only the test programs run under sudo.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo -E) env 'PATH=$(PATH):/usr/sbin:/sbin' 'ASNFWD_BIN=$(CURDIR)/bin' 'ASNFWD_ROUTERS=$(ROUTERS)'
GO_TEST := $(GO) test -count=1 -exec "$(AS_ROOT)"

# Tools are built as the binary is, so that they share its compiled packages.
STATIC := CGO_ENABLED=0 GOFLAGS='$(GOFLAGS) -trimpath'

RUN ?= .
# The slowest start first, so that none is left to run alone at the end.
PACKAGES ?= ./internal/offline/plan ./fib ./xdp \
	./test/routeserver ./test/deploy ./test/box ./test/machine ./test/health ./test/soak ./test/twin ./test/fabric ./test/offload ./test/border ./test/filters ./test/sflow ./test/sflow ./test/operator ./test/release ./...
VM_PACKAGES ?= ./xdp ./internal/features/fabric/forward ./test/box
DURATION ?= 15m
SEEDS ?= 200
FUZZTIME ?= 10m

.PHONY: build build-race released routers test-packages check test gate test-vm lint generate check-generated reference demo demo-border demo-fabric demo-offload bench twin soak fuzz clean

build:
	$(STATIC) $(GO) build -o bin/asnfwd ./cmd/asnfwd

build-race: test-packages
	$(GO) build -race -o bin/asnfwd-race ./cmd/asnfwd

# The released versions, built from git. The tests hold this checkout to them.
released:
	@GO='$(GO)' test/release/build || [ $$? = 3 ]

# Debian 13's FRR 10 and BIRD 3, unpacked under bin/. Some tests always run on
# these too, and ROUTERS=newer runs every lab on them.
routers: test-packages
	@test/lab/unpack-routers || [ $$? = 3 ]

test-packages:
	@$(INSTALL_PACKAGES) $(TEST_PACKAGES) $(if $(shell command -v docker),,docker.io docker-compose)

# Under test/, the race detector is in the daemons and not in the programs that
# drive them. Those mostly wait, so more run at once than there may be cores.
TEST_FLAGS = -vet=off -p $$(($$(nproc) + 1)) -parallel 3 -timeout 30m -run '$(RUN)'
# These change what the detector costs, and not what it finds: no pause at exit,
# and a shadow of the memory in huge pages, cleared in place, for fewer page faults.
RACE_OPTIONS := atexit_sleep_ms=0 no_huge_pages_for_shadow=0 clear_shadow_mmap_threshold=1000000000
test: build build-race released routers
	@all=$$($(GO) list $(PACKAGES)) || exit; failed=0; export GORACE='$(RACE_OPTIONS)'; \
	if units=$$(echo "$$all" | grep -v /asnfwd/test/); then $(GO_TEST) -race $(TEST_FLAGS) $$units || failed=1; fi; \
	if labs=$$(echo "$$all" | grep /asnfwd/test/); then $(STATIC) ASNFWD_RACE=1 $(GO_TEST) $(TEST_FLAGS) $$labs || failed=1; fi; \
	exit $$failed

# What to run before a commit: lint, and every test that needs no lab.
check: lint build released test-packages
	$(STATIC) $(GO_TEST) -short $(TEST_FLAGS) $(PACKAGES)

gate: build released
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES)
	$(STATIC) $(GO_TEST) -run TestGate ./test/release

test-vm: build test-packages
	@$(INSTALL_PACKAGES) qemu-system-x86 busybox-static kmod
	$(STATIC) $(GO) test -count=1 -exec "$(AS_ROOT) $(CURDIR)/test/vm/run $(CURDIR)/bin/kernel" \
		-v -tags vm -p 1 -parallel 2 -timeout 1h -run '$(RUN)' $(VM_PACKAGES)

lint: $(GOLANGCI_LINT)
	sh .ci/sizes
	$(STATIC) $(GO) vet -tags bench,vm ./...
	$(STATIC) $(GOLANGCI_LINT) run --allow-parallel-runners

$(GOLANGCI_LINT):
	@echo "Installing golangci-lint $(GOLANGCI_LINT_VERSION) in $(@D)" >&2
	$(STATIC) GOBIN='$(CURDIR)/$(@D)' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

GENERATED := xdp/*_bpf* internal/features/fabric/forward/*_bpf*

generate:
	@$(INSTALL_PACKAGES) $(BPF_PACKAGES)
	$(STATIC) $(GO) generate ./xdp ./internal/features/fabric/forward

# The generated pages of docs/reference. A test fails while they are stale.
reference:
	$(STATIC) $(GO) test -count=1 -run TestTheReferenceIsUpToDate ./cmd/asnfwd -args -rewrite-reference

check-generated:
	@before=$$(cat $(GENERATED) | cksum) && $(MAKE) --no-print-directory generate && \
	if [ "$$before" != "$$(cat $(GENERATED) | cksum)" ]; then \
		echo "The BPF build output was stale. It is rebuilt now: commit it." >&2; exit 1; \
	fi

demo: build
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES)
	$(STATIC) $(GO) build -o bin/demo ./test/demo
	@$(AS_ROOT) bin/demo -table "$$TABLE" $(if $(filter-out 0,$(KEEP)),-keep)

demo-border: build
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES)
	$(STATIC) $(GO) build -o bin/demo ./test/demo
	@$(AS_ROOT) bin/demo -border $(if $(filter-out 0,$(KEEP)),-keep)

demo-fabric: build
	@$(INSTALL_PACKAGES) iproute2 ethtool iputils-ping
	$(STATIC) $(GO) build -o bin/demo ./test/demo
	@$(AS_ROOT) bin/demo -fabric $(if $(filter-out 0,$(KEEP)),-keep)

demo-offload: build
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES) softflowd
	$(STATIC) $(GO) build -o bin/demo ./test/demo
	@$(AS_ROOT) bin/demo -offload $(if $(filter-out 0,$(KEEP)),-keep)

bench: build test-packages bin/gobgpd
	@$(INSTALL_PACKAGES) time
	$(GO_TEST) -v -tags bench -timeout 3h -run '$(RUN)' ./test/bench

# Installed apart, which keeps gRPC out of go.mod.
bin/gobgpd: go.mod
	version=$$($(GO) list -m -f '{{.Version}}' $(GOBGP)) && \
	GOBIN='$(CURDIR)/bin' $(GO) install $(GOBGP)/cmd/gobgpd@$$version $(GOBGP)/cmd/gobgp@$$version

twin: build test-packages
	$(GO_TEST) -v -timeout 0 -parallel 3 ./test/twin -args -seeds $(SEEDS) -shifts 3 -datapaths 'tun xdp' $(if $(SEED),-seed $(SEED))

soak: build test-packages twin
	$(GO_TEST) -v -timeout 0 -run 'TestSoak|TestFaultsTogether' ./test/soak -args -duration $(DURATION) $(if $(SEED),-seed $(SEED))

# Go fuzzes one target at a time.
fuzz:
	@set -e; for file in $$(grep -rl --exclude-dir bin --include '*_test.go' '^func Fuzz' .); do \
		for target in $$(sed -n 's/^func \(Fuzz[[:alnum:]_]*\)(.*/\1/p' $$file | grep -E '$(RUN)'); do \
			echo "== $$target in $$(dirname $$file), for $(FUZZTIME)"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$(dirname $$file); \
		done; \
	done

clean:
	rm -rf bin dist

-include deploy/deploy.mk
