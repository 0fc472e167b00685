// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The forwarding table, as internal/box/fwdtable writes it. That package explains the
// layout. Addresses in it are in host order.

#pragma once

#define MAX_TARGETS (1 << 20)
#define MAX_SETS (1 << 15)
#define MAX_EXITS (1 << 15)

#define DEFAULT_ENTRY (1 << 16)
#define UNIT_WORDS 8
#define LINE_WORDS 16
#define ROW_UNITS 64
#define ROW_WORDS (ROW_UNITS * UNIT_WORDS)
#define AT_COUNTS 8
#define AT_LEAVES 10
#define SLOT_IS_CHUNK 0xc0000000
#define SLOT_UNIT 0x1fffff
#define SLOT_LINES(slot) (((slot) >> 26 & 15) + 1)
#define SLOT_INDEX 0xffffff

#define TARGET_EXIT(word) ((word) >> 32 & (MAX_EXITS - 1))
#define TARGET_BACKUP(word) ((word) >> 47 & (MAX_EXITS - 1))
#define TARGET_KIND(word) ((word) >> 62)
enum { NO_ROUTE, TO_EXIT, TO_SET, NATIVE_OR_DISCARD };

#define EXIT_IS_HERE (1ULL << 32)
#define EXIT_IS_DOWN (1ULL << 33)
// An exit is local if it is behind an edge port, or is this machine.
#define EXIT_IS_LOCAL (EXIT_IS_HERE | 0xffffffff)
// An exit's place and a set's state end with the MTU of the path, or 0.
#define PATH_MTU(word) ((word) >> 48)

#define MAX_ALTERNATES 4
#define MAX_DOWN 32
#define OWN_SLOTS (1 << 14)
#define OWN_PROBES 8

#define MAX_LOCAL 24
#define RING_SAMPLES (1 << 16)

struct row {
	__u32 words[ROW_WORDS];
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

struct own_exits {
	__u64 down_count;
	__u32 down[MAX_DOWN];
	__u16 by_locator[OWN_SLOTS];
};

struct traffic {
	__u64 packets;
	__u64 bytes;
};

// cpu_traffic is what one CPU has counted. Its map keeps the released name lanes.
struct cpu_traffic {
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
#define TABLE_MAPS(suffix, megabytes)                                               \
	SHARED_ARRAY(trie##suffix, struct row, (megabytes << 20) / ROW_WORDS / 4); \
	SHARED_ARRAY(targets##suffix, __u64, MAX_TARGETS);                          \
	SHARED_ARRAY(alternates##suffix, __u64, MAX_TARGETS);                       \
	SHARED_ARRAY(own_exits##suffix, struct own_exits, 1);                       \
	SHARED_ARRAY(sets##suffix, struct set, MAX_SETS);                           \
	SHARED_ARRAY(exits##suffix, struct exit, MAX_EXITS);                        \
	SHARED_ARRAY(lanes##suffix, struct cpu_traffic, 1)

// table names those maps. It is a constant, which inlining takes apart.
struct table {
	void *trie, *targets, *sets, *exits, *lanes, *alternates, *own_exits;
	// levels is the number of bytes that an address has after its first three.
	int levels;
};

#define TABLE(suffix, levels) \
	(&(const struct table){&trie##suffix, &targets##suffix, &sets##suffix, &exits##suffix, &lanes##suffix, \
			       &alternates##suffix, &own_exits##suffix, levels})

// Today's IPv4 table takes 4 MB.
TABLE_MAPS(, 16);
#define TABLE4 TABLE(, 1)
TABLE_MAPS(6, 24);
#define TABLE6 TABLE(6, 13)

#define table_of(e) ((e)->family == IPV4 ? TABLE4 : TABLE6)

static __always_inline struct address address_of_exit(const struct exit *exit, const enum family family)
{
	if (family == IPV4)
		return (struct address){0, (__u32)READ_ONCE(exit->low)};
	return (struct address){READ_ONCE(exit->high), READ_ONCE(exit->low)};
}

// match is a lookup under way. Each of its steps is likely to wait for memory,
// so callers do other work between them.
struct match {
	// The directory's slot and the deepest so far, and where they were read.
	const __u32 *top_cell, *cell;
	__u32 top, slot;
};

static __always_inline __u32 count_ones(__u32 x)
{
	x -= x >> 1 & 0x55555555;
	x = (x & 0x33333333) + (x >> 2 & 0x33333333);
	return ((x + (x >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

// read_entry is the first step, for the first 16 bits of an address. Like the
// others it fails where the table goes on in the daemon's heap.
static __always_inline bool read_entry(const struct table *t, struct match *m, __u32 entry)
{
	const struct row *row = element(t->trie, entry / ROW_WORDS);
	if (unlikely(!row))
		return false;
	m->top_cell = m->cell = &row->words[entry % ROW_WORDS];
	m->top = m->slot = READ_ONCE(*m->cell);
	return true;
}

// read_slot is the second step, for the next byte.
static __always_inline bool read_slot(const struct table *t, struct match *m, __u8 next)
{
	if (unlikely(m->slot < SLOT_IS_CHUNK))
		return true;
	const struct row *row = element(t->trie, (m->slot & SLOT_UNIT) / ROW_UNITS);
	if (unlikely(!row))
		return false;
	__u32 first = m->slot % ROW_UNITS * UNIT_WORDS;
	// Hide this value from the compiler, which would otherwise add to it with an OR and
	// omit the remainders. Verifiers before Linux 6.10 lose the bounds at such an OR.
	asm volatile("" : "+r"(first));
	__u32 starts = READ_ONCE(row->words[(first + next / 32) % ROW_WORDS]);
	// The leaf is likely to lie about as far into the chunk as the byte is into its
	// range. Fetching the lines around there now saves waiting a second time.
	__u32 guess = first + AT_LEAVES + next * (SLOT_LINES(m->slot) - 1) * LINE_WORDS / 256;
	READ_ONCE(row->words[guess % ROW_WORDS]);
	READ_ONCE(row->words[(guess - LINE_WORDS) % ROW_WORDS]);
	READ_ONCE(row->words[(guess + LINE_WORDS) % ROW_WORDS]);
	__u8 earlier = READ_ONCE(((const __u8 *)row)[((first + AT_COUNTS) * 4 + next / 32) % sizeof(*row)]);
	m->cell = &row->words[(first + AT_LEAVES + earlier + count_ones(starts << (~next & 31))) % ROW_WORDS];
	m->slot = READ_ONCE(*m->cell);
	return true;
}

// is_unchanged reports whether a match's slots still hold after a value was
// read by way of them. Their addresses are made to depend on that value, since BPF has no
// barrier that keeps two loads in order.
static __always_inline bool is_unchanged(const struct match *m, __u64 after)
{
	asm volatile("%0 &= 0" : "+r"(after));
	return READ_ONCE(*(const __u32 *)((const char *)m->cell + after)) == m->slot &&
	       READ_ONCE(*(const __u32 *)((const char *)m->top_cell + after)) == m->top;
}

// read_target is the last step, for an address whose bytes start at the top of
// high. It leaves the target's index in m->slot. It also fails if the daemon
// changed this very part of the table in the nanoseconds since the first step.
static __always_inline bool read_target(const struct table *t, struct match *m, __u64 high, __u64 low, __u64 *target)
{
	high = high << 24 | low >> 40;
	low <<= 24;
	for (int i = 0; i < t->levels && unlikely(m->slot >= SLOT_IS_CHUNK); i++) {
		if (!read_slot(t, m, high >> 56))
			return false;
		high = high << 8 | low >> 56;
		low <<= 8;
	}
	if (unlikely(!m->slot)) {
		struct match empty = *m;
		if (!read_entry(t, m, DEFAULT_ENTRY) || !is_unchanged(&empty, m->slot))
			return false;
	}
	const __u64 *cell = element(t->targets, m->slot & SLOT_INDEX);
	if (unlikely(!cell))
		return false;
	*target = READ_ONCE(*cell);
	if (unlikely(!is_unchanged(m, *target)))
		return false;
	m->slot &= SLOT_INDEX;
	return true;
}

// find_ipv6_target is a global function, so that its long loop is verified once.
// It returns the target's index or -1.
__noinline int find_ipv6_target(__u64 *target, __u64 high, __u64 low)
{
	struct match m;
	if (!target || !read_entry(TABLE6, &m, high >> 48) || !read_slot(TABLE6, &m, high >> 40) || !read_target(TABLE6, &m, high, low, target))
		return -1;
	return m.slot;
}

// find_target takes all three steps.
static __always_inline bool find_target(const struct env *e, struct address a, __u32 *index, __u64 *target)
{
	if (e->family == IPV6) {
		*index = find_ipv6_target(&e->cpu->target, a.high, a.low);
		*target = e->cpu->target;
		return (int)*index >= 0;
	}
	struct match m;
	if (!read_entry(TABLE4, &m, a.low >> 16) || !read_slot(TABLE4, &m, a.low >> 8) || !read_target(TABLE4, &m, a.low << 32, 0, target))
		return false;
	*index = m.slot;
	return true;
}
