// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The prefix table, as internal/box/flat writes it. That package explains the
// layout. Addresses in it are in host order.

#pragma once

#define MAX_TARGETS (1 << 20)
#define MAX_SETS (1 << 15)
#define MAX_EXITS (1 << 15)

#define DEFAULT_NODE (1 << 19)
#define GROUP_NODES 8
#define ROW_LEAVES 64
#define LEAF_MASK ((1 << 25) - 1)
#define SLOT_IS_GROUP 0xff000000
#define SLOT_INDEX 0xffffff

#define TARGET_EXIT(word) ((word) >> 32 & (MAX_EXITS - 1))
#define TARGET_BACKUP(word) ((word) >> 47 & (MAX_EXITS - 1))
#define TARGET_KIND(word) ((word) >> 62)
enum { NO_ROUTE, TO_EXIT, TO_SET, NATIVE_OR_DISCARD };

#define EXIT_IS_HERE (1ULL << 32)
#define EXIT_IS_DOWN (1ULL << 33)

#define MAX_LOCAL 24
#define RING_SAMPLES (1 << 16)

struct row {
	__u32 leaves[ROW_LEAVES];
};

struct exit {
	__u64 high;
	__u64 low;
	__u64 locator;
	__u64 place;
};

struct set {
	__u64 locator;
	__u64 state;
	__u16 local[MAX_LOCAL];
};

struct traffic {
	__u64 packets;
	__u64 bytes;
};

struct lane {
	__u64 head;
	__u32 period;
	__u32 exact_in_period;
	__u32 dice;
	__u32 unused[11];
	__u64 samples[RING_SAMPLES];
	struct traffic exits[MAX_EXITS];
};

#define SHARED_ARRAY(name, element, entries) MAP(name, BPF_MAP_TYPE_ARRAY, entries, element, BPF_F_MMAPABLE)

// TABLE_MAPS declares one family's table. The loader gives lanes an entry for
// each CPU.
#define TABLE_MAPS(suffix, groups, rows)                                               \
	SHARED_ARRAY(nodes##suffix, __u64, DEFAULT_NODE + (1 + groups) * GROUP_NODES); \
	SHARED_ARRAY(leaves##suffix, struct row, rows);                                \
	SHARED_ARRAY(targets##suffix, __u64, MAX_TARGETS);                             \
	SHARED_ARRAY(sets##suffix, struct set, MAX_SETS);                              \
	SHARED_ARRAY(exits##suffix, struct exit, MAX_EXITS);                           \
	SHARED_ARRAY(lanes##suffix, struct lane, 1)

// table names those maps. It is a constant, which inlining takes apart.
struct table {
	void *nodes, *leaves, *targets, *sets, *exits, *lanes;
	// levels is the number of bytes that an address has after its first three.
	int levels;
};

#define TABLE(suffix, levels)                                                                                \
	(&(const struct table){&nodes##suffix, &leaves##suffix, &targets##suffix, &sets##suffix, &exits##suffix, \
			       &lanes##suffix, levels})

TABLE_MAPS(, (1 << 15), (1 << 15));
#define TABLE4 TABLE(, 1)
TABLE_MAPS(6, (1 << 18), (1 << 15));
#define TABLE6 TABLE(6, 13)

static __always_inline struct address address_of_exit(const struct exit *exit)
{
	return (struct address){READ_ONCE(exit->high), READ_ONCE(exit->low)};
}

// match is a lookup under way. Each of its steps is likely to wait for memory,
// so callers do other work between them.
struct match {
	// cell is where node was read.
	const __u64 *cell;
	__u64 node;
	__u32 slot;
};

static __always_inline __u32 count_ones(__u32 x)
{
	x -= x >> 1 & 0x55555555;
	x = (x & 0x33333333) + (x >> 2 & 0x33333333);
	return ((x + (x >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

// read_node is the first step. At the top level, a slot's position is the first
// 24 bits of the address. Like the others it fails where the table goes on in
// the daemon's heap.
static __always_inline bool read_node(const struct table *t, struct match *m, __u32 position)
{
	if (unlikely(!(m->cell = element(t->nodes, position / 32))))
		return false;
	m->node = READ_ONCE(*m->cell);
	return true;
}

// read_slot is the second step.
static __always_inline bool read_slot(const struct table *t, struct match *m, __u32 position)
{
	__u32 starts = m->node >> 32, first = m->node;
	m->slot = first;
	if (!starts)
		return true;
	const struct row *row = element(t->leaves, (first & LEAF_MASK) / ROW_LEAVES);
	if (unlikely(!row))
		return false;
	m->slot = READ_ONCE(row->leaves[(first + count_ones(starts << (~position & 31))) % ROW_LEAVES]);
	return true;
}

// holds reports whether a node is unchanged after a value was read by way of
// it. The address is made to depend on that value, since BPF has no barrier
// that keeps two loads in order.
static __always_inline bool holds(const struct match *m, __u64 after)
{
	asm volatile("%0 &= 0" : "+r"(after));
	return READ_ONCE(*(const __u64 *)((const char *)m->cell + after)) == m->node;
}

// read_target is the last step, for an address whose bytes start at the top of
// high. It leaves the target's index in m->slot. It also fails if the daemon
// changed this very node in the nanoseconds since the first step.
static __always_inline bool read_target(const struct table *t, struct match *m, __u64 high, __u64 low, __u64 *target)
{
	high = high << 24 | low >> 40;
	low <<= 24;
	for (int i = 0; i < t->levels && unlikely(m->slot >= SLOT_IS_GROUP); i++) {
		struct match parent = *m;
		__u32 position = m->slot << 8 | high >> 56;
		if (!read_node(t, m, position) || !read_slot(t, m, position) || !holds(&parent, m->slot))
			return false;
		high = high << 8 | low >> 56;
		low <<= 8;
	}
	if (unlikely(!m->slot)) {
		struct match empty = *m;
		if (!read_node(t, m, DEFAULT_NODE * 32) || !holds(&empty, m->node))
			return false;
		m->slot = m->node;
	}
	m->slot &= SLOT_INDEX;
	const __u64 *cell = element(t->targets, m->slot);
	if (unlikely(!cell))
		return false;
	*target = READ_ONCE(*cell);
	return holds(m, *target);
}
