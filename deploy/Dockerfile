# From the top of the checkout:
#
#   docker build -f deploy/Dockerfile --build-arg VERSION=1.0.0 -t linkset .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -buildvcs=false -o /gateway \
	-ldflags "-s -X github.com/linkset-gw/linkset/internal/version.release=$VERSION" ./cmd/gateway
RUN mkdir -p /empty/run/linkset

FROM scratch
LABEL org.opencontainers.image.title="Linkset" \
	org.opencontainers.image.source="https://github.com/linkset-gw/linkset" \
	org.opencontainers.image.licenses="MIT"
COPY --from=build /empty/ /
# For NATS over TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/LICENSE /
COPY --from=build /gateway /usr/bin/gateway
# There is no USER: container runtimes pass added capabilities to root alone. Drop
# all but NET_RAW, NET_ADMIN, BPF and IPC_LOCK.
ENTRYPOINT ["/usr/bin/gateway"]
