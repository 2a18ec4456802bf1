// SPDX-License-Identifier: MIT
//
// Measures the flows of unmodified TCP sockets, and holds or paces them as the agent orders.
//
// A flow begins with a write to an empty socket. It ends when all of it is acknowledged, and the
// peer has answered or the connection has gone idle. Four programs share the work:
//
//   flowround_gate  sees each packet leave, and holds a flow by refusing its new data. TCP does not
//                   count a refused packet as sent, so nothing is lost and no window shrinks.
//   flowround_acks  sees each packet arrive, and times a flow to its last acknowledgement.
//   flowround_tune  sets a socket's pacing rate, mark and buffer. The kernel asks it for header
//                   options before each write and each packet. It adds none, but that call reaches
//                   a socket before its first packet, and also after its program has closed it.
//   flowround_wake  makes TCP try again when a held flow's turn comes.
//
// Nothing is held once the agent's lease has run out. A socket's options outlive the agent, so
// flowround_tune stays attached, and gives each socket back at its next packet.
//
// kernel.py mirrors the structures in the maps. After a change, run scripts/build-agent.sh.

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char licence[] SEC("license") = "Dual MIT/GPL";
const char source_hash[] SEC(".rodata") = SOURCE_HASH;

#define MS 1000000ULL
#define SECOND (1000 * MS)
#define MAX_CLASSES 8
#define MAX_FLOWS 16384
#define MAX_CGROUP_DEPTH 10
#define JOB_BYTES 1024
#define MAX_SERVICES 64
// TCP's first window, as in `flowround.wire`.
#define UNSCHEDULED_BYTES 14480

// An idle connection ends its flow after an eighth of the flow's time, within these limits.
#define LEAST_IDLE_NS (20 * MS)
#define MOST_IDLE_NS (200 * MS)
// A program that writes at less than this fraction of its port's rate sends a stream of messages,
// unless its socket has not caught up for LONGEST_BACKLOG_NS.
#define STREAM_FRACTION 4
#define LONGEST_BACKLOG_NS (2 * SECOND)
// A large flow waits this long for its first order.
#define ANSWER_NS (20 * MS)
// TCP offers one segment every 0.2 s while it can send nothing else. That is the keep-alive.
#define KEEP_ALIVE_NS (150 * MS)
// A paced socket cannot be woken before its next packet is due. So a rate under this fraction of
// the full one is paced at the fraction, and a token bucket of BUCKET_MS holds it to its rate.
// From NEVER_THIN_RATE on, even the largest packet is due within 4 ms.
#define THIN_FRACTION 4
#define NEVER_THIN_RATE 16000000ULL
#define BUCKET_MS 250
// A flow that has stood still this long sends in the first class until it moves.
#define STARVED_NS (500 * MS)
// A buffer holds this much of its flow's time.
#define BUFFER_NS (100 * MS)
// The drain rate is measured as if it had begun this much earlier. A receiver that reads nothing
// still takes a window at full speed, and that alone must not earn a large buffer.
#define DOUBT_NS (5 * MS)
// The buffers that we set end in these bits, so that a later agent can tell them from a program's.
#define SIGNATURE 0x2a6
#define SIGNATURE_BITS 0x3ff
// See `flowround.connecting.keep_from_agent`.
#define CLIENTS_SIGN 113

enum { AF_INET = 2, AF_INET6 = 10, IPPROTO_TCP = 6, IPPROTO_UDP = 17, LOOPBACK = 0x7f000001 };
enum { SOL_IP = 0, IP_TOS = 1, SOL_IPV6 = 41, IPV6_TCLASS = 67, TCP_NODELAY = 1, ECN_BITS = 3 };
enum { SOL_SOCKET = 1, SO_SNDBUF = 7, SO_PRIORITY = 12, SO_MAX_PACING_RATE = 47 };
enum { SOCK_SNDBUF_LOCK = 1, SOCK_NOSPACE_BIT = 1 << 2, RLIMIT_LOCKS = 10, RST_FLAG = 0x04, ACK_FLAG = 0x10 };
// The hints of RFC 1349, one of which ssh sets unasked. Neither is a class.
enum { TOS_THROUGHPUT = 0x08, TOS_LOW_DELAY = 0x10 };
enum { REFUSE, PASS };
enum { WALK_ON, STAY };
enum { NO_DSCP = 0xff, FIRST_WINDOW = 10 };
#define CALLBACKS \
	(BPF_SOCK_OPS_STATE_CB_FLAG | BPF_SOCK_OPS_RTT_CB_FLAG | BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG)

#define INLINE static __always_inline
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

// The kernel's fields that we read. libbpf finds their places in the running kernel.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct kernfs_node { __u64 id; };
struct cgroup { struct kernfs_node *kn; };
struct sock_cgroup_data { struct cgroup *cgroup; };
typedef struct { __s64 counter; } atomic_long_t;
struct page_counter { atomic_long_t usage; unsigned long high, max; struct page_counter *parent; };
struct mem_cgroup { struct page_counter memory; };
struct ns_common { unsigned int inum; };
struct net { struct ns_common ns; };
typedef struct { struct net *net; } possible_net_t;
struct sock_common { possible_net_t skc_net; };
typedef struct { int owned; } socket_lock_t;
struct socket { unsigned long flags; };
struct sock {
	struct sock_common __sk_common;
	socket_lock_t sk_lock;
	int sk_sndbuf, sk_wmem_queued;
	__u32 sk_priority, sk_max_ack_backlog;
	unsigned long sk_max_pacing_rate;
	__u8 sk_userlocks;
	struct socket *sk_socket;
	struct mem_cgroup *sk_memcg;
	struct sock_cgroup_data sk_cgrp_data;
};
struct inet_connection_sock { const void *icsk_ulp_ops; __u8 icsk_syn_retries; };
struct tcp_sock {
	__u32 write_seq, snd_nxt, snd_una, snd_wnd, snd_cwnd, mss_cache, sacked_out, data_segs_in;
	__u64 bytes_received;
	__u8 bpf_sock_ops_cb_flags;
};
struct rlimit { unsigned long rlim_cur, rlim_max; };
struct signal_struct { struct rlimit rlim[16]; };
struct task_struct { struct task_struct *group_leader; struct signal_struct *signal; char comm[16]; };
struct bpf_iter__tcp { struct sock_common *sk_common; };
#pragma clang attribute pop

// The agent maps this into its memory. Any later agent reads the first four fields, to learn
// whether it may detach this program, so they never move.
struct shared {
	__u64 lease_ns;
	__s64 changed_options; // Marks and pacing rates that are still to be given back.
	__s64 added_bytes;
	__s64 sized_sockets; // Linux never again sizes a buffer that has been set, so we do.
	__u64 unlisted_flows, unmarkable_flows, unsubscribed_flows;
	__s64 memory_limit_bytes;
	__s64 reports_left; // When these run out, small flows are summed.
	__u64 small_bytes, port_rate, page_bytes, sought_flow;
	__u64 edges[MAX_CLASSES];
	__u32 linux_buffer_bytes, largest_buffer_bytes;
	__u8 dscps[MAX_CLASSES];
	bool acts, holds;
};

// IPv4 addresses are in their IPv6 form, ::ffff:a.b.c.d.
struct ends {
	__u32 src[4], dst[4];
	__u16 src_port, dst_port;
};

enum ending { GOING_ON, OVER, ABANDONED };

struct flow {
	__u64 size, sent, acked, unsent_at_write;
	__u64 began_ns, wrote_ns, acked_ns, large_ns, blocked_ns, seen_ns;
	__u64 cgroup, summed;
	__u32 first_seq, sacked_bytes, namespace;
	struct ends ends;
	char program[16];
	__u8 ending;
	bool accepted, closed, is_large, was_refused, receiver_limits, is_unsubscribed, is_capped;
};

struct order {
	__u64 rate, full_rate;
	__u64 finish_bytes; // The agent is told when no more than this is unsent.
	__u8 dscp;
	bool is_free;
};

struct socket_state {
	__u64 flow_id, job;
	// The flow's size, and the time, when the socket last had nothing unsent.
	__u64 calm_size, calm_ns;
	__u64 asked_ns, asked_sent, told_size;
	__u64 passed_ns, heard_ns, leaked_ns, filled_ns;
	__u64 received_at_start, received_at_send;
	__s64 tokens;
	// The room that the receiver has offered, and the time for which bytes waited meanwhile.
	__u64 offered_bytes, waited_ns;
	__u64 memory_group;
	__u32 window_end, write_seq, segments_in, last_ack;
	__u32 pacing_rate, buffer_bytes, own_buffer_bytes, added_bytes;
	__u16 last_window;
	__u8 own_tos, our_tos;
	bool is_subscribed, is_bulk, is_waiting, receiver_limits, will_outgrow, told_of_end;
	bool is_marked, is_unmarkable;
};

// A service's number counts from 1. The agent maps this into its memory too.
struct services {
	__u64 sent[MAX_SERVICES + 1], received[MAX_SERVICES + 1];
	__u8 terms[MAX_SERVICES + 1];
	bool has_any, has_cgroups;
	__u8 by_port[1 << 16];
};

enum { PROTECTED = 1, CAPPED = 2, JOBS = 4 };
enum { UNRESOLVED = 0xff };

struct subnet {
	__u32 prefix_bits, address[4];
};

// A connection of a job has opened or closed. The other events are a flow's id, and a job's terms.
struct membership {
	__u64 job;
	struct ends ends;
	__u32 is_open;
};

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

MAP(shared, ARRAY, __u32, struct shared, 1, BPF_F_MMAPABLE);
// An accepted socket inherits its listener's state, and so its job.
MAP(sockets, SK_STORAGE, int, struct socket_state, 0, BPF_F_NO_PREALLOC | BPF_F_CLONE);
// Whether each subnet is reached through the fabric.
MAP(peers, LPM_TRIE, struct subnet, bool, 65536, BPF_F_NO_PREALLOC);
// We add flows, and the agent removes them once it has reported their ends.
MAP(flows, HASH, __u64, struct flow, MAX_FLOWS, 0);
MAP(orders, HASH, __u64, struct order, MAX_FLOWS, 0);
// The services whose flows outgrow any buffer, by the server's port and whether the server sends.
MAP(outgrowing, LRU_HASH, __u32, bool, 4096, 0);
// The bytes that we have added to the buffers under each memory limit.
MAP(added, LRU_HASH, __u64, __s64, 4096, 0);
MAP(services, ARRAY, __u32, struct services, 1, BPF_F_MMAPABLE);
// We add each cgroup that we meet as UNRESOLVED, and the agent gives it its service's number.
MAP(cgroups, LRU_HASH, __u64, __u8, 4096, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} events SEC(".maps");

// What every step needs to know of one socket at one moment.
struct view {
	struct shared *agent;
	struct bpf_sock *handle;
	struct tcp_sock *tcp;
	struct socket_state *state;
	struct flow *flow;
	struct order *order;
	__u64 now;
	__u32 leaving_bytes; // Those of the packet that is about to leave.
	__u8 terms; // Those of the flow's service.
};

#define SOCK(view) ((struct sock *)(view)->tcp)
#define CONNECTION(view) ((struct inet_connection_sock *)(view)->tcp)

INLINE struct shared *find_shared(void)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(&shared, &only);
}

INLINE struct socket_state *make_state(struct bpf_sock *handle)
{
	return bpf_sk_storage_get(&sockets, handle, 0, BPF_SK_STORAGE_GET_F_CREATE);
}

INLINE void tell_agent(struct socket_state *state)
{
	bpf_ringbuf_output(&events, &state->flow_id, sizeof(state->flow_id), 0);
}

INLINE void read_ends(struct bpf_sock *handle, struct ends *ends)
{
	if (handle->family == AF_INET) {
		ends->src[2] = ends->dst[2] = bpf_htonl(0xffff);
		ends->src[3] = handle->src_ip4;
		ends->dst[3] = handle->dst_ip4;
		// Or clang merges the branches' loads, which the verifier refuses.
		asm volatile("" ::: "memory");
	} else {
#pragma unroll
		for (int word = 0; word < 4; word++) {
			ends->src[word] = handle->src_ip6[word];
			ends->dst[word] = handle->dst_ip6[word];
		}
	}
	ends->src_port = handle->src_port;
	ends->dst_port = bpf_ntohs(handle->dst_port);
}

INLINE bool stays_on_host(const struct ends *ends)
{
	return !((ends->src[0] ^ ends->dst[0]) | (ends->src[1] ^ ends->dst[1]) |
		 (ends->src[2] ^ ends->dst[2]) | (ends->src[3] ^ ends->dst[3]));
}

INLINE bool crosses_fabric(const struct ends *ends)
{
	struct subnet peer = { 128, { ends->dst[0], ends->dst[1], ends->dst[2], ends->dst[3] } };
	bool *is_peer = bpf_map_lookup_elem(&peers, &peer);

	return is_peer && *is_peer && !stays_on_host(ends);
}

// Services

INLINE struct services *find_services(void)
{
	__u32 only = 0;
	struct services *all = bpf_map_lookup_elem(&services, &only);

	return all && all->has_any ? all : NULL;
}

INLINE __u8 service_at(struct services *all, __u64 port)
{
	// Or clang drops the mask, and Linux 6.1 does not know the range of a byte-swapped number.
	asm volatile("" : "+r"(port));
	return all->by_port[port & 0xffff];
}

// 0 for none. A cgroup counts before a port, and the lower port before the higher.
INLINE __u32 service_of(struct services *all, __u64 cgroup, __u16 one_port, __u16 other_port)
{
	__u8 unresolved = UNRESOLVED, *known = NULL;
	__u32 number;

	if (all->has_cgroups && !(known = bpf_map_lookup_elem(&cgroups, &cgroup)))
		bpf_map_update_elem(&cgroups, &cgroup, &unresolved, BPF_NOEXIST);
	number = known ? *known : 0;
	if (!number || number == UNRESOLVED)
		number = service_at(all, MIN(one_port, other_port)) ?:
				 service_at(all, MAX(one_port, other_port));
	// Or clang checks one copy of the number and uses another, which the verifier refuses.
	asm volatile("" : "+r"(number));
	return number <= MAX_SERVICES ? number : 0;
}

INLINE __u8 terms_of(struct flow *flow)
{
	struct services *all = find_services();

	return all ? all->terms[service_of(all, flow->cgroup, flow->ends.src_port, flow->ends.dst_port)] : 0;
}

// Counts a packet of TCP or UDP. A cap is on payload, but a protected service needs room for all.
INLINE void count_for_service(struct __sk_buff *packet, bool is_sent)
{
	struct { __u16 src_port, dst_port; __u8 skipped[8], words; } header = {};
	struct services *all = find_services();
	struct subnet peer = { 128, { 0, 0, bpf_htonl(0xffff) } };
	__u32 number, offset = 40, bytes = packet->len;
	__u8 ip[10], protocol;
	bool *is_peer;

	if (!all || bpf_skb_load_bytes(packet, 0, ip, sizeof(ip)))
		return;
	if (ip[0] >> 4 == 4) {
		offset = (ip[0] & 15) * 4, protocol = ip[9];
		bpf_skb_load_bytes(packet, is_sent ? 16 : 12, &peer.address[3], 4);
	} else {
		protocol = ip[6];
		bpf_skb_load_bytes(packet, is_sent ? 24 : 8, peer.address, 16);
	}
	if (protocol == IPPROTO_TCP)
		bpf_skb_load_bytes(packet, offset, &header, sizeof(header));
	else if (protocol == IPPROTO_UDP)
		bpf_skb_load_bytes(packet, offset, &header, 4);
	number = service_of(all, bpf_skb_cgroup_id(packet), bpf_ntohs(header.src_port),
			    bpf_ntohs(header.dst_port));
	if (!number || !(is_peer = bpf_map_lookup_elem(&peers, &peer)) || !*is_peer)
		return;
	if (!(all->terms[number] & PROTECTED))
		bytes -= MIN(bytes, offset + (protocol == IPPROTO_TCP ? (header.words >> 4) * 4 : 8));
	__sync_fetch_and_add(is_sent ? &all->sent[number] : &all->received[number], bytes);
}

// What a flow may send without asking. A cap must also hold small flows and thin streams.
// A flow whose service has sent only large ones need not prove as much.
INLINE __u64 unasked_bytes(struct view *view, struct socket_state *state)
{
	if (view->terms & CAPPED)
		return UNSCHEDULED_BYTES;
	return state->will_outgrow ? MIN(view->agent->small_bytes, 1 << 16) : view->agent->small_bytes;
}

// Following a flow

// Adds a small flow to the sum for its peer, service and job.
INLINE void add_to_sum(struct flow *flow, struct socket_state *state)
{
	struct ends *ends = &flow->ends;
	__u64 peer = ends->dst[0] ^ ends->dst[1] ^ ends->dst[2] ^ ends->dst[3];
	__u64 id = (peer << 32 | (flow->accepted ? ends->src_port << 16 : ends->dst_port)) ^
		   state->job ^ flow->cgroup * 0x9e3779b97f4a7c15;
	struct flow *sum = bpf_map_lookup_elem(&flows, &id);

	flow->summed = 1;
	if (sum) {
		__sync_fetch_and_add(&sum->summed, 1);
		__sync_fetch_and_add(&sum->size, flow->size);
	} else if (bpf_map_update_elem(&flows, &id, flow, BPF_NOEXIST)) {
		return;
	}
	bpf_map_delete_elem(&flows, &state->flow_id);
}

INLINE void end_flow(struct view *view, enum ending ending)
{
	struct flow *flow = view->flow;

	if (!flow)
		return;
	flow->ending = ending;
	if (flow->large_ns)
		tell_agent(view->state);
	else if (view->agent->reports_left > 0)
		__sync_fetch_and_add(&view->agent->reports_left, -1);
	else if (ending == OVER)
		add_to_sum(flow, view->state);
	view->state->flow_id = 0;
	view->flow = NULL;
}

INLINE void begin_flow(struct view *view)
{
	__u64 id = (__u64)bpf_get_prandom_u32() << 32 | (__u32)view->now;
	struct flow flow = { .began_ns = view->now, .acked_ns = view->now, .seen_ns = view->now };
	struct socket_state *state = view->state;
	struct sock *sk = SOCK(view);
	__u32 service;

	read_ends(view->handle, &flow.ends);
	if (!crosses_fabric(&flow.ends) || !(state || (state = make_state(view->handle))))
		return;
	view->state = state;
	flow.first_seq = view->tcp->snd_una;
	flow.cgroup = sk->sk_cgrp_data.cgroup->kn->id;
	flow.namespace = sk->__sk_common.skc_net.net->ns.inum;
	// An accepted socket is a copy of its listener, with the length of that one's queue.
	flow.accepted = sk->sk_max_ack_backlog;
	service = flow.accepted ? 1 << 16 | flow.ends.src_port : flow.ends.dst_port;
	state->will_outgrow = bpf_map_lookup_elem(&outgrowing, &service);
	flow.is_unsubscribed = (view->tcp->bpf_sock_ops_cb_flags & CALLBACKS) != CALLBACKS;
	if (flow.is_unsubscribed && state->is_subscribed)
		__sync_fetch_and_add(&view->agent->unsubscribed_flows, 1);
	state->is_subscribed &= !flow.is_unsubscribed;
	// Otherwise this is an interrupt, and the current task is a stranger.
	if (sk->sk_lock.owned)
		bpf_core_read(flow.program, sizeof(flow.program),
			      &bpf_get_current_task_btf()->group_leader->comm);
	if (bpf_map_update_elem(&flows, &id, &flow, BPF_NOEXIST)) {
		__sync_fetch_and_add(&view->agent->unlisted_flows, 1);
		return;
	}
	view->flow = bpf_map_lookup_elem(&flows, &id);
	state->flow_id = id;
	state->calm_size = state->waited_ns = state->asked_ns = state->tokens = 0;
	state->calm_ns = state->passed_ns = view->now;
	state->received_at_start = state->received_at_send = view->tcp->bytes_received;
	state->is_bulk = state->is_waiting = state->is_unmarkable = false;
}

// Whether what is written now belongs to a new flow.
INLINE bool is_complete(struct view *view, struct flow *flow, struct socket_state *state)
{
	__u64 idle_ns = MIN(MAX((flow->acked_ns - flow->began_ns) / 8, LEAST_IDLE_NS), MOST_IDLE_NS);

	return view->tcp->snd_una == (__u32)(flow->first_seq + flow->size) &&
	       (view->tcp->bytes_received != state->received_at_send ||
		view->now > flow->acked_ns + idle_ns);
}

// A backlog makes a flow large only if fast writing caused it, and not a delay in the network.
INLINE void judge_size(struct view *view, struct flow *flow, struct socket_state *state)
{
	struct shared *agent = view->agent;
	__u64 written = flow->size - state->calm_size, span_ns = view->now - state->calm_ns;
	__u64 stream_bytes = agent->port_rate / STREAM_FRACTION / 1000 * (span_ns / 1000) / 1000;

	if (written > stream_bytes + MIN(agent->small_bytes, (__u32)SOCK(view)->sk_sndbuf / 2) ||
	    span_ns > LONGEST_BACKLOG_NS)
		state->is_bulk = true;
	state->is_bulk |= flow->is_capped;
	if (flow->is_capped || view->now - flow->began_ns < MOST_IDLE_NS)
		written = flow->size;
	if (!state->is_bulk || written <= unasked_bytes(view, state))
		return;
	if (!flow->large_ns) {
		state->asked_ns = view->now;
		state->asked_sent = flow->sent;
	}
	flow->large_ns = view->now;
	if (!flow->is_large || flow->size > 2 * state->told_size) {
		flow->is_large = true;
		state->told_size = flow->size;
		tell_agent(state);
	}
}

// Measures how fast the flow can drain, by how fast the receiver's window moves on. A young flow
// that we hold could go faster, so its waiting does not count.
INLINE void measure_drain(struct view *view, struct flow *flow, struct socket_state *state)
{
	struct tcp_sock *tcp = view->tcp;
	__u32 window_end = tcp->snd_una + tcp->snd_wnd;
	__s32 offered = window_end - state->window_end;
	bool is_held = view->order && view->order->rate < view->order->full_rate / 2;

	if (state->window_end && offered > 0)
		state->offered_bytes += offered;
	if (!state->window_end || offered > 0)
		state->window_end = window_end;
	if (state->is_waiting)
		state->waited_ns += view->now - flow->seen_ns;
	if (state->waited_ns > 2 * BUFFER_NS) {
		state->offered_bytes /= state->waited_ns / BUFFER_NS;
		state->waited_ns /= state->waited_ns / BUFFER_NS;
	}
	state->offered_bytes = MIN(state->offered_bytes, 1ULL << 32);
	state->receiver_limits = (__s32)(window_end - tcp->snd_nxt) < (__s32)tcp->mss_cache;
	flow->receiver_limits = state->receiver_limits;
	state->is_waiting = flow->size > flow->sent &&
			    (flow->receiver_limits || view->now - flow->began_ns > SECOND ||
			     !(is_held || flow->was_refused));
}

// Brings the socket's flow up to date, and leaves it in `view` with its order.
INLINE void follow(struct view *view)
{
	__u32 tcp_state = view->handle->state;
	// A FIN takes a sequence number, but is no byte of the flow.
	bool closed = tcp_state != BPF_TCP_ESTABLISHED && tcp_state != BPF_TCP_CLOSE_WAIT;
	__u32 end_seq = view->tcp->write_seq - closed;
	__s32 written;
	struct socket_state *state;
	struct flow *flow;

	if (tcp_state == BPF_TCP_SYN_SENT || tcp_state == BPF_TCP_SYN_RECV ||
	    tcp_state == BPF_TCP_LISTEN || tcp_state == BPF_TCP_CLOSE)
		return;
	if ((state = view->state)) {
		flow = view->flow = bpf_map_lookup_elem(&flows, &state->flow_id);
		if (view->now > view->agent->lease_ns)
			return end_flow(view, ABANDONED);
		if (CONNECTION(view)->icsk_syn_retries == CLIENTS_SIGN)
			return end_flow(view, flow && flow->acked >= flow->size ? OVER : ABANDONED);
		if (flow && end_seq != (__u32)(flow->first_seq + flow->size) &&
		    is_complete(view, flow, state))
			end_flow(view, OVER);
	} else if (view->now > view->agent->lease_ns ||
		   CONNECTION(view)->icsk_syn_retries == CLIENTS_SIGN) {
		return;
	}
	if (!view->flow && (__s32)(end_seq - view->tcp->snd_una) > 0)
		begin_flow(view);
	if (!(flow = view->flow) || !(state = view->state))
		return;
	view->terms = terms_of(flow);
	flow->is_capped = view->terms & CAPPED;
	view->order = flow->large_ns ? bpf_map_lookup_elem(&orders, &state->flow_id) : NULL;
	if ((written = end_seq - (__u32)(flow->first_seq + flow->size)) > 0) {
		if (flow->sent >= flow->size)
			state->calm_ns = view->now;
		flow->size += written;
		flow->wrote_ns = view->now;
		state->told_of_end = false;
	}
	flow->sent = flow->size - MAX((__s32)(end_seq - view->tcp->snd_nxt), 0);
	if (written > 0)
		flow->unsent_at_write = flow->size - flow->sent;
	if (!closed && SOCK(view)->sk_socket->flags & SOCK_NOSPACE_BIT)
		flow->blocked_ns = view->now;
	if (closed && !flow->closed && flow->is_large)
		tell_agent(state);
	flow->closed = closed;
	flow->sacked_bytes = view->tcp->sacked_out * view->tcp->mss_cache;
	measure_drain(view, flow, state);
	if (flow->size > flow->sent)
		judge_size(view, flow, state);
	flow->seen_ns = view->now;
}

INLINE bool is_scheduled(struct view *view)
{
	// Where nothing can be held, every order is free, and flows are still marked by size.
	return view->flow && view->agent->acts && !(view->terms & PROTECTED) &&
	       !(view->order && view->order->is_free && view->agent->holds);
}

// Holding

struct tcp_header {
	__u32 ports, seq, ack;
	__u8 words, flags;
	__u16 window;
};

// Returns the bytes of payload, or a negative number.
INLINE int read_header(struct __sk_buff *packet, struct tcp_header *header)
{
	__u32 offset = 40;
	__u8 ip[10];

	if (bpf_skb_load_bytes(packet, 0, ip, sizeof(ip)))
		return -1;
	if (ip[0] >> 4 == 4)
		offset = (ip[0] & 15) * 4;
	if (ip[ip[0] >> 4 == 4 ? 9 : 6] != IPPROTO_TCP ||
	    bpf_skb_load_bytes(packet, offset, header, sizeof(*header)))
		return -1;
	return packet->len - offset - (header->words >> 4) * 4;
}

INLINE bool is_within_rate(struct view *view, struct flow *flow, struct socket_state *state)
{
	struct order *order = view->order;
	__u64 span_us = MIN(view->now - state->filled_ns, SECOND) / 1000;
	__s64 depth;

	if (!order)
		return view->now - state->asked_ns > ANSWER_NS ||
		       flow->sent - state->asked_sent < unasked_bytes(view, state);
	state->filled_ns += span_us * 1000;
	if (view->now - state->filled_ns > MS)
		state->filled_ns = view->now;
	if (order->rate >= MIN(view->agent->port_rate, SOCK(view)->sk_max_pacing_rate)) {
		state->tokens = 0;
		return true;
	}
	depth = order->rate * BUCKET_MS / 1000;
	state->tokens = MIN(state->tokens + (__s64)(order->rate * span_us / 1000000), depth);
	// What had to pass is paid for, but only so far that the flow is not silenced by it.
	state->tokens = MAX(state->tokens, -MAX(depth, 1 << 16));
	return state->tokens > 0;
}

// TCP takes the acknowledgement in a refused packet for sent, so a packet with news must pass.
INLINE bool acknowledges(struct view *view, struct socket_state *state, struct tcp_header *header)
{
	return header->ack != state->last_ack || view->tcp->data_segs_in != state->segments_in ||
	       bpf_ntohs(header->window) > state->last_window;
}

// Whether one of TCP's timers sends this packet: as a keep-alive, or to learn of a lost tail.
INLINE bool is_probe(struct view *view, struct flow *flow, struct socket_state *state, __u32 bytes)
{
	if (view->tcp->snd_una == view->tcp->snd_nxt)
		return bytes <= view->tcp->mss_cache && view->now - state->passed_ns > KEEP_ALIVE_NS;
	return flow->was_refused && !SOCK(view)->sk_lock.owned && view->now > state->heard_ns + 2 * MS;
}

INLINE void count_sent(struct view *view, struct flow *flow, struct socket_state *state, __u32 bytes)
{
	__u64 unsent;

	flow->sent = MIN(flow->sent + bytes, flow->size);
	flow->was_refused = false;
	unsent = flow->size - flow->sent;
	state->tokens -= view->order ? bytes : 0;
	state->passed_ns = view->now;
	state->received_at_send = view->tcp->bytes_received;
	if (flow->is_large && !state->told_of_end && view->order &&
	    unsent <= view->order->finish_bytes &&
	    (flow->closed || 2 * unsent <= flow->unsent_at_write)) {
		state->told_of_end = true;
		tell_agent(state);
	}
	if (!unsent) {
		state->calm_size = flow->size;
		flow->is_large &= flow->is_capped;
		state->is_bulk = state->is_waiting = false;
	}
}

// `flowround exec` sends its job's terms to itself. That reaches the agent from any container, and
// the refusal tells the command that an agent has them.
INLINE int take_job(struct __sk_buff *packet, struct bpf_sock *handle, struct shared *agent)
{
	struct { __u64 user; char terms[JOB_BYTES]; } *job;
	__u64 first_word;

	if (handle->dst_ip4 != bpf_htonl(LOOPBACK) || packet->len != 28 + JOB_BYTES ||
	    handle->src_port != bpf_ntohs(handle->dst_port) || bpf_ktime_get_ns() > agent->lease_ns ||
	    bpf_skb_load_bytes(packet, 28, &first_word, sizeof(first_word)) ||
	    first_word != bpf_cpu_to_be64(0x666c6f776a6f623a) /* "flowjob:" */ ||
	    !(job = bpf_ringbuf_reserve(&events, sizeof(*job), 0)))
		return PASS;
	job->user = bpf_get_socket_uid(packet);
	bpf_skb_load_bytes(packet, 28, job->terms, JOB_BYTES);
	bpf_ringbuf_submit(job, 0);
	return REFUSE;
}

INLINE int admit(struct __sk_buff *packet)
{
	struct view view = { .agent = find_shared(), .handle = packet->sk };
	struct socket_state *state;
	struct tcp_header header;
	struct flow *flow;
	int bytes;

	if (!view.agent || !view.handle || !(view.handle = bpf_sk_fullsock(view.handle)))
		return PASS;
	if (view.handle->protocol == IPPROTO_UDP)
		return take_job(packet, view.handle, view.agent);
	if (!(view.tcp = bpf_skc_to_tcp_sock(view.handle)) || (bytes = read_header(packet, &header)) < 0)
		return PASS;
	view.state = bpf_sk_storage_get(&sockets, view.handle, 0, 0);
	view.now = bpf_ktime_get_ns();
	if (header.flags & RST_FLAG) {
		if (view.state && (flow = bpf_map_lookup_elem(&flows, &view.state->flow_id)))
			flow->ending = OVER;
		return PASS;
	}
	follow(&view);
	if (!(flow = view.flow) || !(state = view.state))
		return PASS;
	// A retransmission has an earlier sequence number, and always passes.
	if (bytes && bpf_ntohl(header.seq) == view.tcp->snd_nxt) {
		if (flow->large_ns && is_scheduled(&view) && view.agent->holds &&
		    !is_within_rate(&view, flow, state) && !is_probe(&view, flow, state, bytes)) {
			if (!acknowledges(&view, state, &header)) {
				flow->was_refused = true;
				return REFUSE;
			}
			state->leaked_ns = view.now;
		}
		count_sent(&view, flow, state, bytes);
	}
	state->last_ack = header.ack;
	state->last_window = bpf_ntohs(header.window);
	state->segments_in = view.tcp->data_segs_in;
	return PASS;
}

SEC("cgroup_skb/egress")
int flowround_gate(struct __sk_buff *packet)
{
	if (admit(packet) == REFUSE)
		return REFUSE;
	count_for_service(packet, true);
	return PASS;
}

SEC("cgroup_skb/ingress")
int flowround_acks(struct __sk_buff *packet)
{
	struct bpf_sock *handle = packet->sk;
	struct socket_state *state;
	struct tcp_header header;
	struct flow *flow;
	__s32 newly_acked;

	count_for_service(packet, false);
	if (!handle || !(handle = bpf_sk_fullsock(handle)) ||
	    !(state = bpf_sk_storage_get(&sockets, handle, 0, 0)) ||
	    !(flow = bpf_map_lookup_elem(&flows, &state->flow_id)) || read_header(packet, &header) < 0)
		return PASS;
	state->heard_ns = bpf_ktime_get_ns();
	newly_acked = bpf_ntohl(header.ack) - (__u32)(flow->first_seq + flow->acked);
	if (header.flags & RST_FLAG) {
		flow->ending |= flow->is_unsubscribed ? OVER : GOING_ON;
	} else if (header.flags & ACK_FLAG && newly_acked > 0 && flow->acked < flow->size) {
		flow->acked_ns = state->heard_ns;
		flow->acked = MIN(flow->acked + newly_acked, flow->size);
	}
	return PASS;
}

// Walking all sockets takes milliseconds. So the walk stops at the socket that the agent seeks, and
// stays there, and the agent keeps it for the next time that it wakes that socket.
SEC("iter/tcp")
int flowround_wake(struct bpf_iter__tcp *each)
{
	struct sock_common *common = each->sk_common;
	struct tcp_sock *tcp = common ? bpf_skc_to_tcp_sock(common) : NULL;
	struct socket_state *state = tcp ? bpf_sk_storage_get(&sockets, tcp, 0, 0) : NULL;
	struct shared *agent = state ? find_shared() : NULL;
	int on = 1, before;

	if (!agent || state->flow_id != agent->sought_flow)
		return WALK_ON;
	if (bpf_getsockopt(tcp, IPPROTO_TCP, TCP_NODELAY, &before, sizeof(before)))
		return STAY;
	// Setting this option pushes what is waiting.
	bpf_setsockopt(tcp, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
	if (!before)
		bpf_setsockopt(tcp, IPPROTO_TCP, TCP_NODELAY, &before, sizeof(before));
	return STAY;
}

// Stays at a socket if this kernel lets `flowround_wake` do its work.
SEC("iter/tcp")
int flowround_try(struct bpf_iter__tcp *each)
{
	struct sock_common *common = each->sk_common;
	struct tcp_sock *tcp = common ? bpf_skc_to_tcp_sock(common) : NULL;
	int value;

	if (tcp && !bpf_getsockopt(tcp, IPPROTO_TCP, TCP_NODELAY, &value, sizeof(value)))
		return STAY;
	return WALK_ON;
}

// After the last packet no further call may come, so options go back just before it leaves.
INLINE bool has_backlog(struct view *view)
{
	return is_scheduled(view) && view->flow->sent + view->leaving_bytes < view->flow->size;
}

// Pacing

// 0 for no pacing.
INLINE __u64 wanted_pacing(struct view *view, struct socket_state *state)
{
	struct order *order = view->order;
	__u64 thin_rate;

	if (!has_backlog(view) || !view->agent->holds || !view->flow->large_ns)
		return 0;
	if (!order)
		return view->agent->port_rate;
	thin_rate = MIN(order->full_rate / THIN_FRACTION, NEVER_THIN_RATE);
	// Pacing keeps data out of most acknowledgements of a flow that also receives.
	if (view->now - state->leaked_ns < BUFFER_NS && state->tokens <= 0)
		return MAX(order->rate, thin_rate / 2);
	if (order->rate >= thin_rate)
		return order->rate;
	// TCP takes up a higher rate only with an acknowledgement, so a flow must have it before it stops.
	return state->tokens > 0 ? thin_rate : order->full_rate;
}

INLINE void pace(struct bpf_sock_ops *ops, struct view *view, struct socket_state *state)
{
	__u64 wanted = wanted_pacing(view, state), present = SOCK(view)->sk_max_pacing_rate;
	bool is_ours = state->pacing_rate ? present == state->pacing_rate : present == ~0UL;
	__u32 rate = is_ours && wanted < ~0U ? wanted : 0, value = rate ?: ~0U;

	if (rate == state->pacing_rate)
		return;
	if (is_ours)
		bpf_setsockopt(ops, SOL_SOCKET, SO_MAX_PACING_RATE, &value, sizeof(value));
	if (!rate || !state->pacing_rate)
		__sync_fetch_and_add(&view->agent->changed_options, rate ? 1 : -1);
	state->pacing_rate = rate;
}

// Marks

INLINE __u8 wanted_dscp(struct view *view, struct socket_state *state)
{
	struct shared *agent = view->agent;
	struct flow *flow = view->flow;
	__u64 size, received;
	__u32 rank = 0;

	if (!is_scheduled(view) || flow->acked >= flow->size || state->is_unmarkable ||
	    agent->dscps[0] == NO_DSCP)
		return NO_DSCP;
	// A mark is on the acknowledgements too, so it would slow the flow that comes the other way.
	received = view->tcp->bytes_received - state->received_at_start;
	if (received > agent->small_bytes + flow->sent / 64)
		return NO_DSCP;
	if (view->now > flow->acked_ns + STARVED_NS)
		return agent->dscps[0];
	// A stream of messages is classed by its backlog, or it would sink for ever.
	size = flow->size;
	if (view->now - MAX(flow->began_ns, flow->large_ns) > MOST_IDLE_NS)
		size -= flow->acked;
	else if (view->order && view->order->dscp != NO_DSCP)
		return view->order->dscp;
	while (rank < MAX_CLASSES - 1 && size > agent->edges[rank])
		rank++;
	return agent->dscps[rank & (MAX_CLASSES - 1)];
}

INLINE void mark(struct bpf_sock_ops *ops, struct view *view, struct socket_state *state)
{
	__u8 dscp = wanted_dscp(view, state);
	int level = SOL_IPV6, option = IPV6_TCLASS, tos = 0, priority = SOCK(view)->sk_priority;
	bool is_ours, was_marked = state->is_marked;

	if (was_marked ? dscp << 2 == state->our_tos : dscp == NO_DSCP)
		return;
	if (ops->family == AF_INET ||
	    (!ops->remote_ip6[0] && !ops->remote_ip6[1] && ops->remote_ip6[2] == bpf_htonl(0xffff)))
		level = SOL_IP, option = IP_TOS;
	bpf_getsockopt(ops, level, option, &tos, sizeof(tos));
	tos &= ~ECN_BITS;
	if (was_marked) {
		is_ours = tos == state->our_tos;
	} else {
		// Linux derives a priority from a mark, so only one without a mark is the program's choice.
		is_ours = tos ? tos == TOS_THROUGHPUT || tos == TOS_LOW_DELAY : !priority;
		state->own_tos = tos;
	}
	tos = state->our_tos = dscp == NO_DSCP ? state->own_tos : dscp << 2;
	if (is_ours && bpf_setsockopt(ops, level, option, &tos, sizeof(tos))) {
		__sync_fetch_and_add(&view->agent->unmarkable_flows, 1);
		is_ours = false;
	}
	bpf_setsockopt(ops, SOL_SOCKET, SO_PRIORITY, &priority, sizeof(priority));
	state->is_unmarkable = !is_ours;
	state->is_marked = is_ours && dscp != NO_DSCP;
	__sync_fetch_and_add(&view->agent->changed_options, state->is_marked - was_marked);
}

// Buffers

// How much may be added to the socket's buffer: what the host's limit leaves, and no more than a
// quarter of the memory that is free under the tightest limit of the program's cgroup.
INLINE __s64 room_to_add(struct view *view, struct socket_state *state)
{
	__s64 room = view->agent->memory_limit_bytes - view->agent->added_bytes;
	__s64 free_pages = 1LL << 32, nothing = 0, *in_group;
	struct page_counter *counter;
	struct mem_cgroup *memory;
	__u64 group = 0;

	if (!bpf_core_field_exists(SOCK(view)->sk_memcg) || !(memory = SOCK(view)->sk_memcg))
		return room;
	counter = &memory->memory;
	for (int depth = 0; counter && depth < MAX_CGROUP_DEPTH; depth++) {
		struct page_counter *parent = BPF_CORE_READ(counter, parent);
		__u64 high = BPF_CORE_READ(counter, high), max = BPF_CORE_READ(counter, max);
		__s64 left = MIN(high ?: max, max) - BPF_CORE_READ(counter, usage.counter);

		if (left < free_pages)
			free_pages = left, group = (__u64)counter;
		counter = parent;
	}
	if (!state->added_bytes)
		state->memory_group = group;
	if (!group)
		return room;
	bpf_map_update_elem(&added, &state->memory_group, &nothing, BPF_NOEXIST);
	if (!(in_group = bpf_map_lookup_elem(&added, &state->memory_group)))
		return 0;
	return MIN(room, (__s64)(MAX(free_pages, 0) * view->agent->page_bytes / 4) - *in_group);
}

INLINE void charge(struct view *view, struct socket_state *state, __u32 bytes)
{
	__s64 more = (__s64)bytes - state->added_bytes, *in_group;

	if (!more)
		return;
	__sync_fetch_and_add(&view->agent->added_bytes, more);
	if ((in_group = bpf_map_lookup_elem(&added, &state->memory_group)))
		__sync_fetch_and_add(in_group, more);
	state->added_bytes = bytes;
}

// Linux's own rule: two congestion windows, in which a segment counts three times its payload.
INLINE __u64 linux_buffer(struct view *view, __u64 segments)
{
	return MIN(6 * segments * view->tcp->mss_cache, view->agent->linux_buffer_bytes);
}

INLINE __u64 wanted_buffer(struct view *view, struct socket_state *state)
{
	struct shared *agent = view->agent;
	__u64 bytes = state->offered_bytes * BUFFER_NS / (state->waited_ns + DOUBT_NS);

	// A service's jobs are ordered by their whole sizes, which no buffer could show.
	if (!has_backlog(view) || state->will_outgrow || view->terms & JOBS)
		return 0;
	return MIN(bytes, agent->largest_buffer_bytes);
}

INLINE void size_buffer(struct bpf_sock_ops *ops, struct view *view, struct socket_state *state)
{
	struct sock *sk = SOCK(view);
	struct shared *agent = view->agent;
	__u64 present = sk->sk_sndbuf, queued = sk->sk_wmem_queued, own = state->own_buffer_bytes;
	__u64 wanted = wanted_buffer(view, state), next = present;
	bool has_written = state->write_seq != view->tcp->write_seq;

	state->write_seq = view->tcp->write_seq;
	if (state->buffer_bytes && present != state->buffer_bytes) {
		// The program has set the buffer, or a later agent has.
		__sync_fetch_and_add(&agent->sized_sockets, -1);
		state->buffer_bytes = 0;
		return charge(view, state, 0);
	}
	if (!state->buffer_bytes) {
		// A new buffer wakes the writer. Under kernel TLS that may send, from inside this very send.
		if (!view->flow || queued <= present / 2 || CONNECTION(view)->icsk_ulp_ops)
			return;
		if (!(BPF_CORE_READ_BITFIELD(sk, sk_userlocks) & SOCK_SNDBUF_LOCK))
			own = present;
		else if ((present & SIGNATURE_BITS) == SIGNATURE)
			own = MIN(present, linux_buffer(view, FIRST_WINDOW));
		else
			return;
	}
	if (queued > own / 2)
		own = MAX(own, linux_buffer(view, view->tcp->snd_cwnd));
	if (wanted > present + present / 4 && wanted > own && queued > present / 2 &&
	    !state->receiver_limits) {
		__s64 room = room_to_add(view, state) - SIGNATURE_BITS;

		if (room > (__s64)(present / 4))
			next = MIN(wanted, own + state->added_bytes + room);
	} else if (MAX(wanted, own) < present - present / 4 || (!wanted && own + SIGNATURE_BITS < present)) {
		// Linux wakes a writer when a third of its buffer is free. So that it never waits much
		// longer than that, a buffer in use shrinks by a little each time that it has been filled.
		__u64 smaller = present - present / 8;

		next = has_written && queued > smaller ? smaller : queued * 3 / 2 + own / 2;
		next = MIN(MAX(next, wanted), present);
	}
	if (state->buffer_bytes || (present & SIGNATURE_BITS) == SIGNATURE || next > own)
		next = (MAX(next, own) & ~SIGNATURE_BITS) | SIGNATURE;
	else
		return;
	if (next != present) {
		int half = next / 2; // Linux doubles what it is given.

		bpf_setsockopt(ops, SOL_SOCKET, SO_SNDBUF, &half, sizeof(half));
	}
	if (!state->buffer_bytes)
		__sync_fetch_and_add(&agent->sized_sockets, 1);
	state->buffer_bytes = sk->sk_sndbuf;
	state->own_buffer_bytes = own;
	next = MAX(state->buffer_bytes, state->added_bytes ? MIN(queued, own + state->added_bytes) : 0);
	charge(view, state, next > own + SIGNATURE_BITS ? next - own : 0);
}

// A connection's life

INLINE void tell_of_job(struct view *view, __u64 job, bool is_open)
{
	struct membership event = { .job = job, .is_open = is_open };

	read_ends(view->handle, &event.ends);
	if (job && view->now < view->agent->lease_ns && crosses_fabric(&event.ends))
		bpf_ringbuf_output(&events, &event, sizeof(event), 0);
}

// `flowround exec` keeps its job's number in a limit that Linux does not use, and children inherit.
INLINE void note_job(struct view *view)
{
	__u64 job = bpf_get_current_task_btf()->signal->rlim[RLIMIT_LOCKS].rlim_cur;
	struct socket_state *state;

	if (job >> 62 == 1 && (state = make_state(view->handle)))
		state->job = job;
}

// Whether the peer is on the fabric is asked again at each flow, since the fabric may change.
INLINE void subscribe(struct bpf_sock_ops *ops, struct view *view)
{
	struct socket_state *state;
	struct ends ends = {};

	read_ends(view->handle, &ends);
	if (stays_on_host(&ends) || view->now > view->agent->lease_ns)
		return;
	bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | CALLBACKS);
	if (crosses_fabric(&ends) && (state = make_state(view->handle))) {
		state->is_subscribed = true;
		tell_of_job(view, state->job, true);
	}
}

INLINE void forget(struct view *view, struct socket_state *state)
{
	view->flow = bpf_map_lookup_elem(&flows, &state->flow_id);
	end_flow(view, OVER);
	charge(view, state, 0);
	if (state->buffer_bytes)
		__sync_fetch_and_add(&view->agent->sized_sockets, -1);
	state->buffer_bytes = 0;
	tell_of_job(view, state->job, false);
}

SEC("sockops")
int flowround_tune(struct bpf_sock_ops *ops)
{
	struct view view = { .agent = find_shared(), .handle = ops->sk, .now = bpf_ktime_get_ns() };
	struct socket_state *state;

	if (!view.agent || !view.handle || !(view.tcp = bpf_skc_to_tcp_sock(view.handle)))
		return 1;
	view.state = bpf_sk_storage_get(&sockets, view.handle, 0, 0);
	switch (ops->op) {
	case BPF_SOCK_OPS_TCP_CONNECT_CB:
	case BPF_SOCK_OPS_TCP_LISTEN_CB:
		note_job(&view);
		return 1;
	case BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB:
	case BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB:
		subscribe(ops, &view);
		return 1;
	case BPF_SOCK_OPS_STATE_CB:
		if (ops->args[1] != BPF_TCP_CLOSE || !(state = view.state))
			return 1;
		forget(&view, state);
		break;
	case BPF_SOCK_OPS_HDR_OPT_LEN_CB:
	case BPF_SOCK_OPS_RTT_CB:
		// Without all our callbacks, we could not be sure to give the socket back.
		if ((ops->bpf_sock_ops_cb_flags & CALLBACKS) != CALLBACKS ||
		    view.handle->state == BPF_TCP_CLOSE)
			return 1;
		view.leaving_bytes = ops->op == BPF_SOCK_OPS_HDR_OPT_LEN_CB ? ops->skb_len : 0;
		follow(&view);
		if (!(state = view.state))
			return 1;
		size_buffer(ops, &view, state);
		break;
	default:
		return 1;
	}
	pace(ops, &view, state);
	mark(ops, &view, state);
	return 1;
}
