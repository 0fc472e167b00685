# One static binary and nothing else. docs/guide/install.md lists the capabilities
# that each role needs.
ARG GO_IMAGE=golang:1.26
ARG BASE_IMAGE=scratch

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -buildvcs=false \
    -ldflags "-s -w -X github.com/asnfwd/asnfwd/internal/version.release=${VERSION}" \
    -o /asnfwd ./cmd/asnfwd

FROM ${BASE_IMAGE}
COPY --from=build /asnfwd /usr/local/bin/asnfwd
COPY LICENSE /usr/share/doc/asnfwd/LICENSE
LABEL org.opencontainers.image.title=asnfwd org.opencontainers.image.licenses=Apache-2.0
# With a control_socket of your own, set ASNFWD_SOCKET to it as well.
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m CMD ["/usr/local/bin/asnfwd", "ready"]
ENTRYPOINT ["/usr/local/bin/asnfwd"]
CMD ["run", "-c", "/etc/asnfwd/asnfwd.yaml"]
