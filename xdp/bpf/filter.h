// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Filter rules: the twin of Filter.Judge in internal/box/acl, which compiles them
// and explains these structures.
//
// A packet may meet the rules in the driver, on the tc hook and in the daemon. It
// is counted, and charged to a rate limit, only where its way ends. So judge looks
// and drops, and settle counts what was let through once its fate is known.

#pragma once

#define MAX_STEPS 120000
#define MAX_PROBES 32
#define BUCKETS (1 << 15)
#define NEXT_RULE 0xffffffff

#define METERS 20001
#define TICKS_PER_NS 16
#define BURST (TICKS_PER_NS * 100000000ULL)
#define BYTE_COST_SHIFT 8

enum { TEST_STEP, ENTRY_STEP, ACTION_STEP };
enum { ACCEPTS, DROPS, LIMITS };

struct step {
	__u64 mask, low, high;
	__u32 yes, no;
};

#define STEP_KIND(step) ((step)->yes >> 28)
#define STEP_FIELD(step) ((step)->yes >> 24 & 15)
#define STEP_NEXT(step) ((step)->yes & 0xffffff)

struct probe {
	__u64 mask;
	__u32 field, salt;
};

struct rule_set {
	__u32 shift;
	__u32 drops_hidden;
	__u32 counts[2];
	struct probe probes[2][MAX_PROBES];
	__u32 buckets[BUCKETS];
	struct step steps[MAX_STEPS];
};

struct meter {
	__u64 packets, bytes, busy_until;
};

// HOLDER declares a map that is empty until the loader puts an array in it. The
// array takes no memory while there are no rules, and is replaced in one step.
#define HOLDER(name, size, flags)                                      \
	struct {                                                       \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);              \
		__uint(max_entries, 1);                                \
		__type(key, __u32);                                    \
		__array(values, struct {                               \
			__uint(type, BPF_MAP_TYPE_ARRAY);              \
			__uint(map_flags, BPF_F_MMAPABLE | (flags));   \
			__uint(max_entries, 1);                        \
			__uint(key_size, sizeof(__u32));               \
			__uint(value_size, size);                      \
		});                                                    \
	} name SEC(".maps")

HOLDER(rule_set, sizeof(struct rule_set), 0);
// This has a row that holds the rate limits, and then one for each CPU.
HOLDER(rule_meters, METERS * sizeof(struct meter), BPF_F_INNER_MAP);

static __always_inline void *held(void *holder, __u32 key)
{
	void *array = element(holder, 0);
	return array ? element(array, key) : NULL;
}

// bounded returns an index that the verifier knows to be below a limit, or 0.
static __always_inline __u64 bounded(__u64 index, const __u32 limit)
{
	asm volatile("if %0 < %1 goto +1; %0 = 0" : "+r"(index) : "i"(limit));
	return index;
}

static __always_inline struct meter *meter_of(const struct judging *j, __u32 row)
{
	struct meter *meters = held(&rule_meters, row);
	return meters ? &meters[bounded(j->meter, METERS)] : NULL;
}

struct walking {
	const struct rule_set *set;
	struct judging *j;
};

// take_step is a turn of bpf_loop, and of Set.walk.
static long take_step(__u32 turn, struct walking *w)
{
	struct judging *j = w->j;
	__u32 at = j->at;
	if (!at || at >= j->best)
		return 1;
	const struct step *step = &w->set->steps[bounded(at, MAX_STEPS)];
	if (STEP_KIND(step) == ACTION_STEP) {
		j->best = at;
		return 1;
	}
	if (STEP_KIND(step) == ENTRY_STEP)
		j->resume = step->no;
	__u64 value = j->fields[bounded(STEP_FIELD(step), NUM_FIELDS)] & step->mask;
	at = step->low <= value && value <= step->high ? STEP_NEXT(step) : step->no;
	j->at = at == NEXT_RULE ? j->resume : at;
	return 0;
}

static __always_inline __u32 chain_for(const struct rule_set *set, const struct judging *j, const struct probe *probe)
{
	__u64 value = j->fields[probe->field % NUM_FIELDS] & probe->mask;
	return set->buckets[((value + probe->salt) * GOLDEN >> (set->shift & 63)) % BUCKETS];
}

// try_probe is a turn of bpf_loop, and of Set.match.
static long try_probe(__u32 turn, struct walking *w)
{
	struct judging *j = w->j;
	j->at = chain_for(w->set, j, &w->set->probes[0][0] + bounded(turn + (j->fields[IP_VERSION] == 6 ? MAX_PROBES : 0), 2 * MAX_PROBES));
	if (j->at)
		bpf_loop(1 << 23, take_step, w, 0);
	return 0;
}

// may_match is false for most packets that no rule matches. It spares them the
// calls that bpf_loop makes, unless the rules need more than a few probes.
static __always_inline bool may_match(const struct rule_set *set, const struct judging *j, const enum family family)
{
#pragma unroll
	for (int i = 0; i < 6; i++) {
		if (i == set->counts[family])
			return false;
		if (chain_for(set, j, &set->probes[family][i]))
			return true;
	}
	return true;
}

static __always_inline bool is_for_machine(const struct judging *j)
{
	struct address to = {j->fields[TO_HIGH], j->fields[TO_LOW]};
	return j->fields[IP_VERSION] == 4 ? is_local(to, IPV4) : is_local(to, IPV6);
}

static __always_inline void count_match(const struct judging *j)
{
	struct meter *meter = meter_of(j, 1 + bpf_get_smp_processor_id());
	if (meter) {
		meter->packets += j->packets;
		meter->bytes += j->bytes;
	}
}

// judge returns a drop, GO_ON if no rule matches, or else UNSETTLED.
static __always_inline enum counter judge(struct context *ctx, __u32 link, const enum family family)
{
	const struct rule_set *set = held(&rule_set, 0);
	struct judging *j = element(&judging, 0);
	if (unlikely(!j))
		return GO_ON;
	j->unsettled = false;
	if (unlikely(!set))
		return GO_ON;
	enum visibility seen = read_packet(ctx, j, link, family);
	if (unlikely(seen != READABLE) && (seen == EXEMPT || set->drops_hidden))
		return seen == EXEMPT ? GO_ON : DROP_FILTER;
	j->packets = 1;
	j->bytes = j->fields[LENGTH];
#if ON_TC
	if (ctx->gso_size) {
		// An aggregate in transit is judged once it has been segmented.
		if (!is_for_machine(j))
			return GO_ON;
		j->packets = ctx->gso_segs ?: 1;
		j->fields[LENGTH] = j->transport + j->transport_size + ctx->gso_size;
	}
#endif
	if (likely(!may_match(set, j, family)))
		return GO_ON;
	j->best = MAX_STEPS;
	bpf_loop(set->counts[family], try_probe, &(struct walking){set, j}, 0);
	if (j->best == MAX_STEPS)
		return GO_ON;

	const struct step *rule = &set->steps[bounded(j->best, MAX_STEPS)];
	j->meter = rule->high;
	j->cost = (j->bytes * rule->mask >> BYTE_COST_SHIFT) + j->packets * rule->low;
	j->unsettled = STEP_NEXT(rule) == ACCEPTS;
	if (STEP_NEXT(rule) == LIMITS) {
		j->now = bpf_ktime_get_ns() * TICKS_PER_NS;
		const struct meter *limit = meter_of(j, 0);
		j->unsettled = !limit || READ_ONCE(limit->busy_until) <= j->now + BURST;
	}
	if (j->unsettled)
		return UNSETTLED;
	count_match(j);
	return STEP_NEXT(rule) == DROPS ? DROP_FILTER : DROP_RATE_LIMIT;
}

// The next three are global functions, so that they are verified once.

__noinline int ipv4_judge(struct context *ctx, __u32 link)
{
	return judge(ctx, link, IPV4);
}

__noinline int ipv6_judge(struct context *ctx, __u32 link)
{
	return judge(ctx, link, IPV6);
}

// settle counts the packet in hand if judge left it UNSETTLED, unless it will be
// judged again. verdict is what became of it, and tc_follows says that the tc hook
// sees whatever this one leaves to the kernel.
__noinline int settle(__u32 verdict, __u32 tc_follows)
{
	struct judging *j = element(&judging, 0);
	if (!j || !j->unsettled || verdict == TO_SEGMENTER)
		return 0;
	if (((verdict == PUNT || verdict == PASS_LOCAL) && tc_follows) || (verdict == PUNT && !is_for_machine(j)))
		return 0;
	count_match(j);
	struct meter *limit = j->cost ? meter_of(j, 0) : NULL;
	if (!limit)
		return 0;
	// A limit that has been idle starts from now. Two CPUs may both find it so, and
	// one packet then goes uncharged, at a time when there is room for it.
	if (READ_ONCE(limit->busy_until) < j->now)
		READ_ONCE(limit->busy_until) = j->now;
	__sync_fetch_and_add(&limit->busy_until, j->cost);
	return 0;
}
