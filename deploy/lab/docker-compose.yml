# AS 65000 with two upstreams. "make lab" builds the images and starts it.
#
#                           rs                  box2 ------ upstream-a    AS 65200
#                           |                  /
#   host ------ box1 ---- core1 ---- core2 ---+
#                                              \
#                                               border ---- upstream-b    AS 65300
#                                               + sidecar
#
# box1 and box2 are hops of their own. The sidecar shares the network namespace
# of border, an FRR router. Static routes stand in for an IGP. Every link has IPv6
# too, and IPv6 routes travel on the IPv4 sessions but for upstream-b's.
#
# The lab is sealed: no container is on a Docker network. Each makes the ports
# that its PORTS names and hands their other ends to the switch, so nothing is
# added to the machine's own network.

x-node: &node
  image: asnfwd-lab-node
  network_mode: none
  # Sharing the switch's processes is what lets a node find its namespace.
  pid: service:switch
  depends_on: [switch]
  cap_add: [NET_ADMIN]
  sysctls:
    net.ipv4.ip_forward: 1
    net.ipv4.conf.all.rp_filter: 0
    net.ipv4.conf.default.rp_filter: 0
    # A router's own packet comes back through it once a box has translated it.
    net.ipv4.conf.all.accept_local: 1
    net.ipv6.conf.all.forwarding: 1
    # Docker turns IPv6 off where its own network has none.
    net.ipv6.conf.all.disable_ipv6: 0
    net.ipv6.conf.default.disable_ipv6: 0
    net.ipv6.conf.default.accept_dad: 0
  volumes: ["./:/lab:ro"]
  command: [bash, /lab/node]

# A box refuses to start before its ports exist. The check goes on for as long as
# the lab is up, and each run costs Docker a tenth of a second.
x-has-ports: &has-ports
  test: [CMD, test, -e, /run/started]
  start_period: 3m
  interval: 10s

x-router: &router
  <<: *node
  # FRR refuses to start without SYS_ADMIN.
  cap_add: [NET_ADMIN, SYS_ADMIN]

x-asnfwd: &asnfwd
  image: ${ASNFWD_IMAGE:-asnfwd}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  tmpfs: [/run/asnfwd, /var/lib/asnfwd]
  volumes: ["./asnfwd:/etc/asnfwd:ro"]

x-box: &box
  <<: *asnfwd
  # Enough for TUN.
  cap_add: [NET_ADMIN, NET_RAW]
  devices: [/dev/net/tun]

services:
  switch:
    image: asnfwd-lab-node
    network_mode: none
    init: true
    cap_add: [NET_ADMIN]
    volumes: ["./:/lab:ro"]
    command: [bash, /lab/switch]

  host:
    <<: *node
    hostname: host
    environment:
      PORTS: lan=198.51.100.1/25,2001:db8:100:1::1/64
      ROUTES: default via 198.51.100.126, ::/0 via 2001:db8:100:1::126

  # asnfwd's image has no shell, so a node named ...-net holds its ports and routes.
  box1-net:
    <<: *node
    hostname: box1
    healthcheck: *has-ports
    environment:
      PORTS: lan=198.51.100.126/25,2001:db8:100:1::126/64 c1-box1=10.0.1.2/24,2001:db8:0:1::2/64
      ROUTES: 10.0.0.0/8 via 10.0.1.1, 11.0.0.0/8 via 10.0.1.1, 2001:db8::/48 via 2001:db8:0:1::1, fd0b::/64 via 2001:db8:0:1::1
  box1:
    <<: *box
    # This one runs on XDP, which takes BPF and PERFMON. Older Docker engines
    # do not know those, and SYS_ADMIN includes them.
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    network_mode: service:box1-net
    depends_on: {box1-net: {condition: service_healthy}}
    command: [run, -c, /etc/asnfwd/box1.yaml]

  rs-net:
    <<: *node
    hostname: rs
    environment:
      PORTS: c1-rs=10.0.2.2/24,2001:db8:0:2::2/64
      ROUTES: default via 10.0.2.1
  rs:
    <<: *asnfwd
    cap_add: [NET_BIND_SERVICE]
    network_mode: service:rs-net
    depends_on: [rs-net]
    # It would wait for a feed that is not there, so a profile has its own file.
    command: [run, -c, "/etc/asnfwd/${ROUTE_SERVER:-rs}.yaml"]

  core1:
    <<: *router
    hostname: core1
    environment:
      PORTS: c1-box1=10.0.1.1/24,2001:db8:0:1::1/64 c1-rs=10.0.2.1/24,2001:db8:0:2::1/64 c1-c2=10.0.3.1/24,2001:db8:0:3::1/64

  core2:
    <<: *router
    hostname: core2
    environment:
      PORTS: c1-c2=10.0.3.2/24,2001:db8:0:3::2/64 c2-box2=10.0.4.1/24,2001:db8:0:4::1/64 c2-border=10.0.5.1/24,2001:db8:0:5::1/64

  box2-net:
    <<: *node
    hostname: box2
    healthcheck: *has-ports
    environment:
      PORTS: c2-box2=10.0.4.2/24,2001:db8:0:4::2/64 up-a=100.64.1.2/24,2001:db8:64:1::2/64
      ROUTES: >-
        10.0.0.0/8 via 10.0.4.1, 11.0.0.0/8 via 10.0.4.1, 198.51.100.0/24 via 10.0.4.1,
        2001:db8::/48 via 2001:db8:0:4::1, fd0b::/64 via 2001:db8:0:4::1, 2001:db8:100::/48 via 2001:db8:0:4::1
  box2:
    <<: *box
    network_mode: service:box2-net
    depends_on: {box2-net: {condition: service_healthy}}
    command: [run, -c, /etc/asnfwd/box2.yaml]

  border:
    <<: *router
    hostname: border
    healthcheck: *has-ports
    environment:
      PORTS: c2-border=10.0.5.2/24,2001:db8:0:5::2/64 up-b=100.64.2.2/24,2001:db8:64:2::2/64
      ADDRESSES: 10.255.0.1/32 2001:db8:0:ff::1/128
      # With the sidecar stopped, translated packets would follow upstream-b's
      # route to 11.2.0.0/16. The sidecar's own rules come before this one.
      RULES: priority 1800 iif c2-border to 11.0.0.0/8 blackhole, priority 1800 iif c2-border to fd0b::/64 blackhole
  sidecar:
    <<: *box
    network_mode: service:border
    depends_on: {border: {condition: service_healthy}}
    command: [run, -c, /etc/asnfwd/sidecar.yaml]

  # Each upstream is also the servers behind it.
  upstream-a:
    <<: *router
    hostname: upstream-a
    environment:
      PORTS: up-a=100.64.1.1/24,2001:db8:64:1::1/64
      ADDRESSES: 203.0.113.1/32 198.18.1.1/32 198.18.2.1/32 198.18.3.1/32 2001:db8:a::1/128

  upstream-b:
    <<: *router
    hostname: upstream-b
    environment:
      PORTS: up-b=100.64.2.1/24,2001:db8:64:2::1/64
      ADDRESSES: 203.0.113.129/32 198.18.1.1/32 198.18.4.1/32 11.2.3.4/32 2001:db8:b::1/128

  # "make lab PROFILE=gobgp" adds these two to upstream-a's link.
  gobgp:
    <<: *node
    profiles: [gobgp]
    hostname: gobgp
    environment:
      PORTS: up-a=100.64.1.9/24
      ROUTES: 10.0.0.0/8 via 100.64.1.2
  upstream-c:
    <<: *router
    profiles: [gobgp]
    hostname: upstream-c
    environment:
      PORTS: up-a=100.64.1.3/24
      ADDRESSES: 192.0.2.1/32
