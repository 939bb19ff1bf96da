/*
 * Counts and times the requests of watched block devices.
 *
 * Issues and completions do not come in pairs, so counting them would drift. Instead each request
 * at a device has a ticket, and the in-flight counters change only when a ticket is atomically put
 * in or taken out of the table. docs/internals/probes.md goes through the cases.
 */
#include "kernel.h"

/* The helpers that read kernel memory are open only to GPL-compatible programs. */
char licence[] SECTION("license") = "Dual MIT/GPL";

/* src/counters.rs mirrors everything from here to the maps. */
enum { SLOT_BITS = 8, SLOTS = 1 << SLOT_BITS };
enum { SUB_BUCKET_BITS = 4, LATENCY_US_BITS = 32 };
enum { BUCKETS = (LATENCY_US_BITS - SUB_BUCKET_BITS + 1) << SUB_BUCKET_BITS };
enum kind { KIND_READ, KIND_WRITE, KIND_OTHER };

struct direction {
	u64 completed;
	u64 failed;
	u64 latency_sum_ns;
	u64 recent_latency_ns;
	u64 recent_at_ns;
	u64 padding[3];
	u64 buckets[BUCKETS];
};

struct device {
	/* By kind, with a spare so that any two bits are an index the verifier accepts. */
	u64 in_flight[4];
	u64 missed;
	u64 padding[3];
	struct direction directions[2];
};

/*
 * The ticket table is set-associative, keyed by the request's address. Unlike a hash map it takes
 * no lock, so it cannot refuse an update that comes from an interrupt.
 */
enum { SET_BITS = 12, SETS = 1 << SET_BITS, WAYS = 8 };

struct set {
	u64 keys[WAYS];
	u64 tickets[WAYS];
};

/* From a disk's sequence number, which unlike its device number is never reused, to its slot. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_HASH);
	MAP_NUMBER(max_entries, SLOTS);
	MAP_TYPE(key, u64);
	MAP_TYPE(value, u32);
} watched SECTION(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, SLOTS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct device);
} devices SECTION(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	/* Never mapped, but the flag aligns the sets with cache lines. */
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, SETS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct set);
} sets SECTION(".maps");

/* A ticket is one word: the low bits of the issue time, the slot, the kind, and a one. */
enum { KIND_SHIFT = 1, SLOT_SHIFT = 3, TIME_SHIFT = SLOT_SHIFT + SLOT_BITS };

INLINE u64 make_ticket(u64 now_ns, u64 slot, u64 kind)
{
	return now_ns << TIME_SHIFT | slot << SLOT_SHIFT | kind << KIND_SHIFT | 1;
}

INLINE u32 ticket_kind(u64 ticket)
{
	return ticket >> KIND_SHIFT & 3;
}

INLINE u32 ticket_slot(u64 ticket)
{
	return ticket >> SLOT_SHIFT & (SLOTS - 1);
}

/* Right across the wrap of the stored time, for ages up to 104 days. */
INLINE u64 ticket_age_ns(u64 ticket, u64 now_ns)
{
	return (now_ns - (ticket >> TIME_SHIFT)) << TIME_SHIFT >> TIME_SHIFT;
}

/* Accounts for a ticket that the caller took out of the table, and returns its device. */
INLINE struct device *retire(u64 ticket)
{
	u32 slot = ticket_slot(ticket);
	struct device *device = ticket ? bpf_map_lookup_elem(&devices, &slot) : 0;

	if (device)
		__sync_fetch_and_add(&device->in_flight[ticket_kind(ticket)], -1);
	return device;
}

INLINE void retire_missed(u64 ticket)
{
	struct device *device = retire(ticket);

	if (device)
		__sync_fetch_and_add(&device->missed, 1);
}

/* The verifier allows no hashing of a pointer, but the distance between two is a plain number. */
INLINE u64 key_of(struct request *rq)
{
	return (u64)rq - (u64)&sets;
}

INLINE struct request *request_of(u64 key)
{
	void *table = &sets;
	u64 table_address;

	bpf_probe_read_kernel(&table_address, sizeof(table_address), &table);
	return (struct request *)(table_address + key);
}

INLINE struct set *set_of(u64 key)
{
	u32 index = key * 0x9e3779b97f4a7c15ull >> (64 - SET_BITS);

	return bpf_map_lookup_elem(&sets, &index);
}

/* Where the request's ticket goes: the way it has already, or a free one. */
INLINE u64 *claim_way(struct request *rq)
{
	u64 key = key_of(rq);
	struct set *set = set_of(key);

	if (!set)
		return 0;
#pragma unroll
	for (int way = 0; way < WAYS; way++)
		if (READ_ONCE(set->keys[way]) == key)
			return &set->tickets[way];
#pragma unroll
	for (int way = 0; way < WAYS; way++)
		if (!__sync_val_compare_and_swap(&set->keys[way], 0, key))
			return &set->tickets[way];
	return 0;
}

/* Takes the request's ticket out of the table. Zero if it has none. */
INLINE u64 take_ticket(struct request *rq)
{
	u64 key = key_of(rq);
	struct set *set = set_of(key);

	if (!set)
		return 0;
#pragma unroll
	for (int way = 0; way < WAYS; way++) {
		if (READ_ONCE(set->keys[way]) == key) {
			u64 ticket = __sync_lock_test_and_set(&set->tickets[way], 0);

			READ_ONCE(set->keys[way]) = 0;
			return ticket;
		}
	}
	return 0;
}

INLINE enum kind kind_of(struct request *rq)
{
	u32 operation = rq->cmd_flags & REQ_OP_MASK;

	if (operation == REQ_OP_READ)
		return KIND_READ;
	return operation == REQ_OP_WRITE ? KIND_WRITE : KIND_OTHER;
}

/* One bucket per microsecond up to 32, then 16 for each doubling. */
INLINE u64 bucket_of(u64 latency_us)
{
	u64 shift = 0;

#pragma unroll
	for (int step = 16; step; step /= 2)
		if (latency_us >> (shift + step + SUB_BUCKET_BITS))
			shift += step;
	u64 bucket = (shift << SUB_BUCKET_BITS) + (latency_us >> shift);

	return bucket < BUCKETS ? bucket : BUCKETS - 1;
}

/* After this long with no completion, the average says less than one new sample does. */
#define RECENT_EXPIRY_NS 100000000ll

INLINE void record(struct direction *direction, u64 latency_ns, u64 now_ns)
{
	/* Two CPUs may race here, which costs the average one sample. */
	long long quiet_ns = now_ns - direction->recent_at_ns;
	u64 average_ns = (direction->recent_latency_ns * 7 + latency_ns) / 8;

	direction->recent_latency_ns = quiet_ns > RECENT_EXPIRY_NS ? latency_ns : average_ns;
	direction->recent_at_ns = now_ns;

	__sync_fetch_and_add(&direction->buckets[bucket_of(latency_ns / 1000)], 1);
	__sync_fetch_and_add(&direction->latency_sum_ns, latency_ns);
	__sync_fetch_and_add(&direction->completed, 1);
}

INLINE u32 *slot_of(struct request *rq)
{
	/* A queue with no disk, such as NVMe's admin queue, reads as zero, which no disk has. */
	u64 diskseq = rq->q->disk->diskseq;

	return bpf_map_lookup_elem(&watched, &diskseq);
}

INLINE int issue(struct request *rq, int is_spare)
{
	u32 *slot = slot_of(rq);
	struct device *device = slot ? bpf_map_lookup_elem(&devices, slot) : 0;
	u64 *way = device ? claim_way(rq) : 0;

	if (!way || (is_spare && READ_ONCE(*way)))
		return 0;
	u64 ticket = make_ticket(bpf_ktime_get_ns(), *slot, kind_of(rq));

	/* Counted before the ticket can be taken, so that the counter never dips below zero. */
	__sync_fetch_and_add(&device->in_flight[ticket_kind(ticket)], 1);
	/* A ticket already there is from a use of this request whose end went unseen. */
	retire_missed(__sync_lock_test_and_set(way, ticket));
	return 0;
}

INLINE int requeue(struct request *rq)
{
	retire(take_ticket(rq));
	return 0;
}

INLINE void count_unticketed(struct request *rq)
{
	u32 *slot = slot_of(rq);
	struct device *device = slot ? bpf_map_lookup_elem(&devices, slot) : 0;

	if (device)
		__sync_fetch_and_add(&device->missed, 1);
}

INLINE int complete(struct request *rq, u8 error, u32 bytes_done, int is_spare)
{
	/* The tracepoint fires before __data_len is reduced, so less than that is only a part. */
	if (bytes_done < rq->__data_len)
		return 0;
	u64 ticket = take_ticket(rq);

	/* The extra completions of a flush sequence have no bytes. */
	if (!ticket && bytes_done && !is_spare)
		count_unticketed(rq);
	u32 kind = ticket_kind(ticket);
	struct device *device = retire(ticket);

	if (!device || kind > KIND_WRITE)
		return 0;
	struct direction *direction = &device->directions[kind];

	/* Errors stay out of the latencies, or a disk that fails at once would look fast. */
	if (error) {
		__sync_fetch_and_add(&direction->failed, 1);
		return 0;
	}
	u64 now_ns = bpf_ktime_get_ns();

	record(direction, ticket_age_ns(ticket, now_ns), now_ns);
	return 0;
}

/*
 * The kernel skips a program that is already running on the same CPU. That happens when an interrupt
 * lands in it, and on preemptible kernels from 7.0 for as long as a task is preempted in it. The
 * guard is each program's own, so every tracepoint has a spare, which runs second and does what the
 * first has left undone.
 */
#define WITH_SPARE(name, call)                                  \
	SECTION("tp_btf/block_rq_" #name)                       \
	int sidestep_##name(u64 *arguments)                     \
	{                                                       \
		enum { IS_SPARE = 0 };                          \
		return call;                                    \
	}                                                       \
	SECTION("tp_btf/block_rq_" #name)                       \
	int sidestep_spare_##name(u64 *arguments)               \
	{                                                       \
		enum { IS_SPARE = 1 };                          \
		return call;                                    \
	}

WITH_SPARE(issue, issue((struct request *)arguments[0], IS_SPARE))
WITH_SPARE(requeue, requeue((struct request *)arguments[0]))
WITH_SPARE(complete, complete((struct request *)arguments[0], arguments[1], arguments[2], IS_SPARE))

/* The request's memory may have been freed, hence the reads that cannot fault. */
INLINE int is_at_device(struct request *rq, u32 ticket_slot)
{
	struct request_queue *queue;
	struct gendisk *disk;
	enum mq_rq_state state;
	u64 diskseq;

	bpf_probe_read_kernel(&state, sizeof(state), &rq->state);
	bpf_probe_read_kernel(&queue, sizeof(queue), &rq->q);
	bpf_probe_read_kernel(&disk, sizeof(disk), &queue->disk);
	bpf_probe_read_kernel(&diskseq, sizeof(diskseq), &disk->diskseq);
	u32 *slot = bpf_map_lookup_elem(&watched, &diskseq);

	return state != MQ_RQ_IDLE && slot && *slot == ticket_slot;
}

/* A request still reads as idle for a moment after its issue is traced. */
#define SWEEP_MIN_AGE_NS 100000000ull

static long sweep_way(u32 position, void *unused)
{
	u32 index = position / WAYS, way = position % WAYS;
	struct set *set = bpf_map_lookup_elem(&sets, &index);
	u64 ticket = set ? READ_ONCE(set->tickets[way]) : 0;

	if (!ticket || ticket_age_ns(ticket, bpf_ktime_get_ns()) < SWEEP_MIN_AGE_NS)
		return 0;
	u64 key = READ_ONCE(set->keys[way]);

	if (is_at_device(request_of(key), ticket_slot(ticket)))
		return 0;
	if (__sync_val_compare_and_swap(&set->tickets[way], ticket, 0) == ticket) {
		/* A reissue at this instant loses its way; the next sweep or claim retires its ticket. */
		__sync_val_compare_and_swap(&set->keys[way], key, 0);
		retire_missed(ticket);
	}
	return 0;
}

/*
 * Retires the tickets of requests that ended unseen, because a program and its spare were both
 * skipped. The loader runs this itself; it is attached to nothing.
 */
SECTION("raw_tp/sweep")
int sidestep_sweep(void *unused)
{
	bpf_loop(SETS * WAYS, sweep_way, 0, 0);
	return 0;
}
