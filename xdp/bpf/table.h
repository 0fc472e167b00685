// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The prefix table, as internal/box/flat writes it. That package explains the
// layout. Addresses in it are in host order.

#pragma once

#define MAX_GROUPS (1 << 15)
#define MAX_TARGETS (1 << 20)
#define MAX_EXITS (1 << 15)
#define LANE_TARGETS (1 << 18)

#define DEFAULT_BLOCK (1 << 16)
#define USED_BLOCK (DEFAULT_BLOCK + 1)
#define SLOT_IS_GROUP (1U << 31)
#define SLOT_INDEX 0xffffff

#define TARGET_EXIT(word) ((word) >> 32 & (MAX_EXITS - 1))
#define TARGET_BACKUP(word) ((word) >> 47 & (MAX_EXITS - 1))
#define TARGET_IS_NATIVE (1ULL << 62)

#define EXIT_IS_HERE (1ULL << 32)
#define EXIT_IS_DOWN (1ULL << 33)

struct block {
	__u32 slots[256];
};

struct exit {
	__u32 address;
	__u32 locator;
	__u64 place;
};

struct traffic {
	__u64 packets;
	__u64 bytes;
};

#define SHARED_ARRAY(name, element, entries)       \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, entries);      \
		__type(key, __u32);                \
		__type(value, element);            \
	} name SEC(".maps")

SHARED_ARRAY(blocks, struct block, USED_BLOCK + 1 + MAX_GROUPS);
SHARED_ARRAY(targets, __u64, MAX_TARGETS);
SHARED_ARRAY(exits, struct exit, MAX_EXITS);
SHARED_ARRAY(traffic, struct traffic, MAX_TARGETS);
// The loader multiplies this by the number of CPUs. A per-CPU map would do,
// but cannot be read without a system call.
SHARED_ARRAY(lanes, struct traffic, LANE_TARGETS);

// ON_HEAP is the index of a target that only the Go path can read.
#define ON_HEAP SLOT_INDEX

// find_target returns the index of the longest match's target, or 0.
static __always_inline __u32 find_target(__u32 address)
{
	struct block *used = element(&blocks, USED_BLOCK), *block = element(&blocks, address >> 16);
	if (!used || !block)
		return ON_HEAP;
	__u32 slot = READ_ONCE(used->slots[address >> 24]) ? READ_ONCE(block->slots[address >> 8 & 0xff]) : 0;
	if (slot & SLOT_IS_GROUP) {
		if (!(block = element(&blocks, slot & SLOT_INDEX)))
			return ON_HEAP;
		slot = READ_ONCE(block->slots[address & 0xff]);
	}
	if (!slot) {
		if (!(block = element(&blocks, DEFAULT_BLOCK)))
			return ON_HEAP;
		slot = READ_ONCE(block->slots[0]);
	}
	return slot & SLOT_INDEX;
}

// read_exit copies an exit. Entry 0 is all zero and stands for none.
static __always_inline struct exit read_exit(__u32 index)
{
	struct exit *e = element(&exits, index);
	if (!e)
		return (struct exit){};
	return (struct exit){READ_ONCE(e->address), READ_ONCE(e->locator), READ_ONCE(e->place)};
}

// pay_owed counts the packet that count_traffic left, if there is one.
static __always_inline void pay_owed(struct cpu *cpu)
{
	__u32 target = cpu->owed_target, bytes = cpu->owed_bytes;
	if (!target)
		return;
	cpu->owed_target = 0;
	struct traffic *t;
	if (target >= LANE_TARGETS) {
		if ((t = element(&traffic, target))) {
			__sync_fetch_and_add(&t->packets, 1);
			__sync_fetch_and_add(&t->bytes, bytes);
		}
	} else if ((t = element(&lanes, bpf_get_smp_processor_id() * LANE_TARGETS + target))) {
		t->packets++;
		t->bytes += bytes;
	}
}

// BUSY is the number of packets in one jiffy past which a CPU counts late.
#define BUSY 64

// count_traffic counts a packet, or on a busy CPU leaves that to just before
// the next packet's lookup. Both miss the cache, and side by side they cost the
// time of one.
static __always_inline void count_traffic(struct cpu *cpu, __u32 now, __u32 target, __u32 bytes)
{
	cpu->owed_target = target;
	cpu->owed_bytes = bytes;
	if (cpu->jiffy != now) {
		cpu->jiffy = now;
		cpu->packets_in_jiffy = 0;
	}
	if (cpu->packets_in_jiffy++ < BUSY)
		pay_owed(cpu);
}
