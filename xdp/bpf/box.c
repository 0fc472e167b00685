// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The BPF twin of package translate, for the common packet. What it forwards must
// have the bytes that Box.Process gives. Any other packet it punts, untouched, to
// the kernel, whose routing rules lead to the daemon. So nothing is written to a
// frame until its next hop is known.
//
// It is built twice, for XDP and, with ON_TC set, for the tc ingress hook. The
// two programs share their maps.

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#ifndef ON_TC
#define ON_TC 0
#endif

// Each group builds on those before it.

#include "counter.h"
#include "frame.h"
#include "state.h"

#include "packet.h"
#include "route.h"
#include "table.h"

#include "checksum.h"
#include "choose.h"
#include "exit_route.h"
#include "transport.h"

#include "ipv4.h"
#include "ipv6.h"

#include "format.h"
#include "sample.h"

#include "check.h"
#include "filter_packet.h"
#include "source_check.h"

#include "filter.h"

#include "forward.h"

#if ON_TC
#include "segmenter.h"

#include "own.h"

#include "tc.h"
#else
#include "fast_path.h"
#include "label.h"

#include "xdp.h"
#endif

char __license[] SEC("license") = "Dual MIT/GPL";
