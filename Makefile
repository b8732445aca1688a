GO ?= go
GOLANGCI_LINT ?= $(or $(shell command -v golangci-lint),$(shell $(GO) env GOPATH)/bin/golangci-lint)

# Modules inside this one, which ./... does not reach.
NESTED := $(patsubst %/go.mod,%,$(shell find . -mindepth 2 -name go.mod -not -path '*/testdata/*'))

# Most tests wait on the network, so more run at once than there are cores. The
# linter includes go vet.
TEST = test -vet=off -parallel 6 -timeout 10m $(TESTFLAGS)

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
	$(GO) $(TEST) ./...

test-nested:
	for module in $(NESTED); do $(GO) -C $$module $(TEST) ./... || exit; done

# The end-to-end tests only watch other processes, so the detector would see nothing there.
# The simulator has one goroutine, so a few seeds show it all that there is to see.
test-race:
	CGO_ENABLED=1 $(GO) $(TEST) -race $$($(GO) list ./... | grep -Ev '/internal/(e2e|sim)')
	CGO_ENABLED=1 $(GO) $(TEST) -race ./internal/sim -seeds 40

test-arm64:
	CGO_ENABLED=0 GOARCH=arm64 $(GO) $(TEST) -exec qemu-aarch64-static ./core/codec ./internal/prefetch

lint:
	for module in . $(NESTED); do (cd $$module && $(GOLANGCI_LINT) run ./...) || exit; done
	CGO_ENABLED=0 GOARCH=arm64 $(GO) vet ./core/codec ./internal/prefetch

# The XDP program's object and bindings. This needs clang and libbpf-dev.
generate:
	$(GO) generate ./...

-include deploy/deb.mk
