# What the lab's hosts and routers run. The tests of the deployment guide use
# it too, and they need BIRD and systemd.
ARG DEBIAN_IMAGE=debian:bookworm-slim
FROM ${DEBIAN_IMAGE}
RUN command -v vtysh || { apt-get update && \
    apt-get install -y --no-install-recommends frr bird2 gobgpd systemd iproute2 iputils-ping ethtool && \
    rm -rf /var/lib/apt/lists/*; }
