# Packages, images and the compose lab. The Makefile includes this file.

# The newest tag v1.2.3 and the commits since, in a form that dpkg can order.
ifndef VERSION
VERSION := $(shell (git describe --tags --match 'v[0-9]*' || \
	(n=$$(git rev-list --count HEAD) && echo "0.0.0-$$n-g$$(git rev-parse --short HEAD)") || echo 0.0.0) 2>/dev/null | \
	sed -E 's/^v//; s/-([0-9]+)-g/+\1.g/; s/-/~/g')
endif
ARCHS ?= amd64 arm64
DIST ?= dist
PREFIX ?= /usr/local

IMAGE ?= asnfwd
GO_IMAGE ?= golang:1.26
BASE_IMAGE ?= scratch
DEBIAN_IMAGE ?= debian:bookworm-slim
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)

RELEASE_BUILD = CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false \
	-ldflags '-s -w -X github.com/asnfwd/asnfwd/internal/version.release=$(VERSION)'

.PHONY: release install uninstall dist image node-image lab lab-down

# The binary for this machine, which also writes the shell completion.
release:
	$(RELEASE_BUILD) -o bin/release/asnfwd ./cmd/asnfwd
	for shell in bash zsh fish; do bin/release/asnfwd completion $$shell >bin/release/completion.$$shell || exit; done

# Compiles as you, and uses sudo only if the prefix needs it.
INSTALLER = $(if $(DESTDIR)$(shell (mkdir -p '$(PREFIX)' && test -w '$(PREFIX)') 2>/dev/null && echo writable),,sudo) \
	env DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' sh deploy/package/install

install: release
	$(INSTALLER) bin/release/asnfwd bin/release

uninstall:
	$(INSTALLER) --remove

dist: release
	set -e; for arch in $(ARCHS); do \
		GOOS=linux GOARCH=$$arch $(RELEASE_BUILD) -o bin/release/$$arch/asnfwd ./cmd/asnfwd; \
		sh deploy/package/pack '$(VERSION)' $$arch bin/release '$(DIST)'; \
	done
	cd '$(DIST)' && sha256sum asnfwd_$(VERSION)_* >SHA256SUMS

image:
	base=$$(GO='$(GO)' deploy/base-image go '$(GO_IMAGE)') && docker build --force-rm -t '$(IMAGE)' \
		--build-arg GO_IMAGE="$$base" --build-arg BASE_IMAGE='$(BASE_IMAGE)' --build-arg VERSION='$(VERSION)' .

# What the lab's hosts and routers run.
node-image:
	base=$$(deploy/base-image debian '$(DEBIAN_IMAGE)') && \
		docker build --force-rm -t asnfwd-lab-node --build-arg DEBIAN_IMAGE="$$base" - <deploy/lab/Dockerfile

lab: image node-image
	ASNFWD_IMAGE='$(IMAGE)' COMPOSE='$(COMPOSE)' PROFILE='$(PROFILE)' deploy/lab/up

lab-down:
	cd deploy/lab && COMPOSE_PROFILES=gobgp $(COMPOSE) down --volumes --remove-orphans --timeout 2
