// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The choice of an exit, as Target.choose makes it, and the counting of it.
// Nothing here knows a packet's header, so both families use it.

#pragma once

// decision is where a packet is going.
struct decision {
	// The caller of choose sets these. The flow is 0 unless needs_flow says so.
	__u64 target;
	__u32 target_index;
	__u32 flow;

	// choose sets these. With an exit_port the packet goes plain to the exit, else
	// with a locator it is translated, else it goes plain by the kernel's route.
	__u64 locator;
	__u32 exit_port;
	// exit is entry exit_index of the table. Entry 0 is all zero and stands for none.
	__u32 exit_index;
	const struct exit *exit;
	// mtu, unless 0, is that of the path to the locator.
	__u16 mtu;
	// by_origin says that the locator is the origin's.
	bool by_origin;
	// counted says that the packet counts as traffic of its exit at this box.
	bool counted;
	bool native;

	// route sets these. format and overhead are 0 unless there is a locator.
	const struct hop *hop;
	__u8 format;
	__u32 overhead;
};

// BY_LABEL stands for the locator of a packet that the fabric brought.
#define BY_LABEL (~0ULL)

static __always_inline __u64 brought_by(const struct port *in, __u64 locator)
{
	return locator ?: unlikely(in->labelled) ? BY_LABEL : 0;
}

// choose_member returns the member of a set that this box chooses, or 0. With
// none, it sets the decision's locator if the core is to choose.
static __always_inline __u32 choose_member(const struct set *set, __u64 arrived_with, struct decision *d)
{
	__u64 state = READ_ONCE(set->state), locator = READ_ONCE(set->locator);
	__u64 pick = (d->flow & 0xffff) * (state & 0xff) >> 16;
	d->counted |= arrived_with == locator || arrived_with == BY_LABEL;
	if (state & 0xff && pick < MAX_LOCAL) {
		// The verifier needs the bound on the very register that is used.
		asm volatile("" : "+r"(pick));
		return READ_ONCE(set->local[pick]);
	}
	__u16 detour = state >> 16;
	if (!detour && !arrived_with) {
		d->locator = locator;
		d->mtu = PATH_MTU(state);
	}
	return detour;
}

// is_too_big reports whether a translated packet exceeds the core's MTU or its path's.
static __always_inline bool is_too_big(const struct settings *s, const struct decision *d, __u32 size)
{
	return size > s->core_mtu || size - 1 > (__u16)(d->mtu - 1);
}

// was_sent_to reports whether an exit can take a packet that another box sent to it.
static __always_inline bool was_sent_to(const struct exit *exit, __u64 arrived_with)
{
	__u64 place = exit ? READ_ONCE(exit->place) : 0;
	return (__u32)place && !(place & EXIT_IS_DOWN) && (arrived_with == BY_LABEL || arrived_with == READ_ONCE(exit->locator));
}

// senders_choice is the rare part of Box.sendersChoice. It returns an exit's index, or 0.
static __always_inline __u32 senders_choice(const struct table *t, __u32 target_index, __u64 target, __u64 arrived_with)
{
	const struct exit *best = element(t->exits, TARGET_EXIT(target));
	const __u64 *alternates = element(t->alternates, target_index);
	if (!best || !alternates || (arrived_with == BY_LABEL && READ_ONCE(best->place) & (EXIT_IS_LOCAL | EXIT_IS_DOWN)))
		return 0;
	if (was_sent_to(element(t->exits, TARGET_BACKUP(target)), arrived_with))
		return TARGET_BACKUP(target);
	__u64 further = READ_ONCE(*alternates);
	for (int rank = 0; rank < MAX_ALTERNATES; rank++, further >>= 16)
		if (was_sent_to(element(t->exits, (__u16)further), arrived_with))
			return (__u16)further;
	return 0;
}

// Being a global function, it is verified once.
__noinline int other_choice(__u32 target_index, __u64 target, __u64 arrived_with, bool ipv6)
{
	return ipv6 ? senders_choice(TABLE6, target_index, target, arrived_with) : senders_choice(TABLE4, target_index, target, arrived_with);
}

// choose picks the exit or the locator. arrived_with is the locator of a packet
// that was just restored, else 0.
static __always_inline enum counter choose(const struct table *t, __u64 arrived_with, struct decision *d)
{
	const __u64 target = d->target;
	__u32 index = TARGET_EXIT(target), backup_index = TARGET_BACKUP(target), origin = target, member = 0;
	// A packet that names no exit leaves the choice to this box.
	bool names_exit = arrived_with && arrived_with != origin;
	d->counted = !arrived_with;
	if (unlikely(TARGET_KIND(target) != TO_EXIT)) {
		if (TARGET_KIND(target) != TO_SET) {
			d->counted = false;
			d->native = target;
			return origin ? DROP_DISCARD : GO_ON;
		}
		const struct set *set = element(t->sets, origin);
		if (!set)
			return PUNT;
		member = choose_member(set, arrived_with, d);
		if (d->locator) {
			d->counted = false;
			return GO_ON;
		}
		origin = 0;
		names_exit = arrived_with == BY_LABEL ? !(READ_ONCE(set->state) & 0xff) : arrived_with && arrived_with != READ_ONCE(set->locator);
	}

	const struct exit *exit = element(t->exits, index);
	if (names_exit)
		member = likely(was_sent_to(exit, arrived_with)) ? index :
			 other_choice(d->target_index, target, arrived_with, t->levels > 1) ?: member;
	if (member) {
		backup_index = 0;
		if (member != index)
			exit = element(t->exits, member);
		index = member;
	}
	if (unlikely(!exit))
		return PUNT;
	__u64 place = READ_ONCE(exit->place), locator = READ_ONCE(exit->locator);
	if (unlikely(place & EXIT_IS_DOWN) && backup_index) {
		const struct exit *backup = element(t->exits, backup_index);
		if (unlikely(!backup))
			return PUNT;
		__u64 its_place = READ_ONCE(backup->place), its_locator = READ_ONCE(backup->locator);
		if (!(its_place & EXIT_IS_DOWN) && (its_place & EXIT_IS_LOCAL || its_locator)) {
			exit = backup;
			index = backup_index;
			place = its_place;
			locator = its_locator;
			origin = 0;
		}
	}
	d->exit = exit;
	d->exit_index = index;
	d->exit_port = place;
	if (place & EXIT_IS_LOCAL)
		return GO_ON;
	d->mtu = PATH_MTU(place);
	d->by_origin = origin && !(arrived_with && locator);
	d->locator = d->by_origin ? origin : locator;
	return arrived_with && d->locator == arrived_with ? DROP_SAME_LOCATOR : GO_ON;
}

// In each period of 256 jiffies, a CPU samples all of its first packets, up to this
// number. The period is at most 2.6 seconds, and on most kernels a second or less.
#define EXACT_PACKETS (1 << 14)
#define IS_ESTIMATE (1ULL << 63)

// count_traffic counts a packet for its exit. A counter for each origin would
// miss the cache, so the daemon gets samples instead.
static __always_inline void count_traffic(const struct env *e, const struct decision *d, __u16 bytes)
{
	if (!d->counted)
		return;
	struct cpu_traffic *traffic = element(table_of(e)->lanes, bpf_get_smp_processor_id());
	if (unlikely(!traffic))
		return;
	__u32 exit = d->exit_index % MAX_EXITS;
	traffic->exits[exit].packets++;
	traffic->exits[exit].bytes += bytes;

	if (unlikely(traffic->period != e->now >> 8)) {
		traffic->period = e->now >> 8;
		traffic->exact_in_period = 0;
	}
	__u64 sample = 0;
	if (unlikely(traffic->exact_in_period < EXACT_PACKETS))
		traffic->exact_in_period++;
	else if (unlikely(one_in_64(&traffic->dice)))
		sample = IS_ESTIMATE;
	else
		return;
	__u64 head = traffic->head;
	READ_ONCE(traffic->samples[head % RING_SAMPLES]) = sample | (__u64)exit << 48 | (__u64)bytes << 32 | d->target_index;
	READ_ONCE(traffic->head) = head + 1;
}
