# The Debian packages, as dist/linkset_VERSION_ARCH.deb. This needs dpkg-deb, but not root.
DEB_ARCHS ?= amd64 arm64
DEB_DIR ?= dist
VERSION ?= $(shell deploy/debian/version)

.PHONY: deb
deb:
	GO='$(GO)' deploy/debian/build '$(VERSION)' '$(DEB_DIR)' $(DEB_ARCHS)
