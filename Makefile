GO ?= go
GOLANGCI_LINT ?= $(or $(shell command -v golangci-lint),$(shell $(GO) env GOPATH)/bin/golangci-lint)

# Modules inside this one, which ./... does not reach.
NESTED := $(patsubst %/go.mod,%,$(shell find . -mindepth 2 -name go.mod -not -path '*/testdata/*'))

.PHONY: build cross test test-nested test-race test-arm64 lint generate

# The gateway, as ./gateway.
build:
	CGO_ENABLED=0 $(GO) build -o gateway ./cmd/gateway

# Every package, for both architectures.
cross:
	CGO_ENABLED=0 GOARCH=amd64 $(GO) build ./...
	CGO_ENABLED=0 GOARCH=arm64 $(GO) build ./...

# Tests that lack root or a peer program skip; with LINKSET_FULL=1 they fail.
test: test-nested
	$(GO) test ./...

test-nested:
	for module in $(NESTED); do $(GO) -C $$module test ./... || exit; done

# The end-to-end tests only watch other processes, so the detector would see nothing there.
test-race:
	$(GO) test -race -count=1 -timeout 10m $$($(GO) list ./... | grep -v /internal/e2e)

test-arm64:
	CGO_ENABLED=0 GOARCH=arm64 $(GO) test -count=1 -exec qemu-aarch64-static ./core/codec

lint:
	for module in . $(NESTED); do (cd $$module && $(GOLANGCI_LINT) run ./...) || exit; done
	CGO_ENABLED=0 GOARCH=arm64 $(GO) vet ./core/codec

# The XDP program's object and bindings. This needs clang and libbpf-dev.
generate:
	$(GO) generate ./...

-include deploy/deb.mk
