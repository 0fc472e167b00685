version: "2"

run:
  build-tags: [bench, vm]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    # The direction of imports; docs/internals/architecture.md draws it.
    depguard:
      rules:
        pure:
          list-mode: lax
          files: ["${config-path}/fib/*", "${config-path}/translate/*", "${config-path}/internal/compact/*", "!$test"]
          allow:
            - github.com/asnfwd/asnfwd/internal/compact
          deny:
            - {pkg: github.com/asnfwd/asnfwd/, desc: &pure "the locator rules and the packet logic touch no socket, file or clock"}
            - {pkg: os, desc: *pure}
            - {pkg: net$, desc: *pure}
            - {pkg: time, desc: *pure}
            - {pkg: log, desc: *pure}
            - {pkg: syscall, desc: *pure}
        wire:
          list-mode: lax
          files: ["${config-path}/internal/bgp/wire/*", "!$test"]
          allow:
            - github.com/asnfwd/asnfwd/internal/compact
          deny:
            - {pkg: github.com/asnfwd/asnfwd/, desc: "the wire format stands alone"}
        channel:
          list-mode: lax
          files: ["${config-path}/internal/channel/*", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/, desc: "the speaker carries the control channel, which knows nothing of BGP"}
        session:
          list-mode: lax
          files: ["${config-path}/internal/bgp/session/*", "!$test"]
          allow:
            - github.com/asnfwd/asnfwd/internal/bgp/wire
            - github.com/asnfwd/asnfwd/internal/channel$
          deny:
            - {pkg: github.com/asnfwd/asnfwd/, desc: "a session knows the wire format and nothing of routes"}
        rib:
          list-mode: lax
          files: ["${config-path}/internal/bgp/rib/*", "!$test"]
          allow:
            - github.com/asnfwd/asnfwd/fib
            - github.com/asnfwd/asnfwd/internal/bgp/wire
            - github.com/asnfwd/asnfwd/internal/compact
          deny:
            - {pkg: github.com/asnfwd/asnfwd/, desc: "the RIB knows nothing of sessions or policy"}
        parts:
          list-mode: lax
          files: ["${config-path}/internal/bgp/**", "!${config-path}/internal/bgp/speaker/*", "!${config-path}/internal/bgp/standalone/*", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/bgp/speaker, desc: &parts "the speaker calls its parts, and they do not call it"}
            - {pkg: github.com/asnfwd/asnfwd/internal/bgp/standalone, desc: *parts}
            - {pkg: github.com/asnfwd/asnfwd/internal/bgp/session, desc: *parts}
        bgp:
          list-mode: lax
          files: ["${config-path}/bgp/*", "${config-path}/internal/bgp/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/bgp$, desc: &bgp "BGP knows nothing of what is done with its routes"}
            - {pkg: github.com/asnfwd/asnfwd/translate, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/xdp, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/box, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/config, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/control, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/daemon, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/offline, desc: *bgp}
            - {pkg: github.com/asnfwd/asnfwd/internal/routeserver, desc: *bgp}
        server:
          list-mode: lax
          files: ["${config-path}/internal/routeserver/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/translate, desc: &server "a route server forwards nothing"}
            - {pkg: github.com/asnfwd/asnfwd/xdp, desc: *server}
            - {pkg: github.com/asnfwd/asnfwd/internal/box, desc: *server}
            - {pkg: github.com/asnfwd/asnfwd/internal/offline, desc: *server}
        box:
          list-mode: lax
          files: ["${config-path}/internal/box/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/routeserver$, desc: &box "a box hears of a route server by the control channel alone"}
            - {pkg: github.com/asnfwd/asnfwd/internal/offline, desc: *box}
        datapath:
          list-mode: lax
          files: ["${config-path}/internal/box/*/**", "${config-path}/xdp/*", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/bgp, desc: &datapath "a datapath is given a table, and asks for nothing"}
            - {pkg: github.com/asnfwd/asnfwd/internal/bgp, desc: *datapath}
            - {pkg: github.com/asnfwd/asnfwd/internal/box$, desc: *datapath}
            - {pkg: github.com/asnfwd/asnfwd/internal/routeserver, desc: *datapath}
        leaves:
          list-mode: lax
          files: ["${config-path}/internal/config/*", "${config-path}/internal/control/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/bgp, desc: &leaves "every part reads these, so they know no part"}
            - {pkg: github.com/asnfwd/asnfwd/xdp, desc: *leaves}
            - {pkg: github.com/asnfwd/asnfwd/internal/bgp/speaker, desc: *leaves}
            - {pkg: github.com/asnfwd/asnfwd/internal/box, desc: *leaves}
            - {pkg: github.com/asnfwd/asnfwd/internal/offline, desc: *leaves}
            - {pkg: github.com/asnfwd/asnfwd/internal/routeserver, desc: *leaves}
        daemon:
          list-mode: lax
          files: ["${config-path}/internal/**", "${config-path}/bgp/*", "${config-path}/xdp/*", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/daemon$, desc: "the daemon owns the loop, and nothing calls back up"}
        cli:
          list-mode: lax
          files: ["${config-path}/internal/**", "${config-path}/bgp/*", "${config-path}/xdp/*", "!${config-path}/internal/cli/**", "!${config-path}/internal/component/**", "!${config-path}/internal/features/*/*", "!$test"]
          deny:
            - {pkg: github.com/spf13/cobra, desc: "commands belong in cmd, or at the top of a feature's folder"}
        component:
          list-mode: lax
          files: ["${config-path}/internal/**", "${config-path}/bgp/*", "${config-path}/xdp/*", "!${config-path}/internal/component/**", "!${config-path}/internal/daemon/**", "!${config-path}/internal/features/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/component, desc: "features build on the daemon's parts, and the parts know nothing of features"}
        list:
          list-mode: lax
          files: ["$all", "!${config-path}/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features$, desc: "the command hands the list of features to the daemon"}
        features:
          list-mode: lax
          files: ["$all", "!${config-path}/internal/features/**", "!${config-path}/test/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/, desc: &features "only the list names a feature, so that its folder can be deleted"}
        lab:
          list-mode: lax
          files: ["${config-path}/test/lab/**", "${config-path}/test/demo/*", "!${config-path}/test/demo/fabric.go"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/, desc: *features}
        bfd:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/bfd/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/bfd, desc: *features}
        carry:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/carry/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/carry, desc: *features}
        fabric:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/fabric/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/fabric, desc: *features}
        filter:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/filter/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/filter, desc: *features}
        firewall:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/firewall/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/firewall, desc: *features}
        offload:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/offload/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/offload, desc: *features}
        page:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/page/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/page, desc: *features}
        rpki:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/rpki/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/rpki, desc: *features}
        sflow:
          list-mode: lax
          files: ["${config-path}/internal/features/*/**", "!${config-path}/internal/features/sflow/**"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/internal/features/sflow, desc: *features}
        gobgp:
          list-mode: lax
          files: ["$all", "!${config-path}/bgp/*", "!${config-path}/internal/bgp/**", "!${config-path}/internal/features/bfd/session/*", "!${config-path}/internal/features/rpki/rtrclient/*", "!${config-path}/test/**", "!$test"]
          deny:
            - {pkg: github.com/osrg/gobgp, desc: "GoBGP's codecs stay behind internal/bgp"}
        product:
          list-mode: lax
          files: ["$all", "!${config-path}/test/**", "!${config-path}/internal/testkit/**", "!$test"]
          deny:
            - {pkg: github.com/asnfwd/asnfwd/test, desc: &product "the product holds nothing of the tests"}
            - {pkg: github.com/asnfwd/asnfwd/internal/testkit, desc: *product}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      # Errors of Close, Flush, Remove and printing, which nobody can act on.
      - std-error-handling

formatters:
  enable: [gofmt, goimports]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
