//go:build ignore

// The XDP program. It takes the SCTP packets for our addresses and ports, and
// redirects each to the AF_XDP socket of the shard that owns its verification
// tag. Everything else goes on to the kernel, and so does whatever SCTP is better
// left to it: IP fragments, IPv6 extension headers and oversized packets. Raw
// sockets pick those up.
//
// It includes no header, so that the object depends on this file alone. It is
// built for little-endian machines.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

// From the kernel's stable interface, <linux/bpf.h>.
struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};
enum { XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PERCPU_ARRAY = 6, MAP_XSK = 17 };
static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, u64 key, u64 otherwise) = (void *)51;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define MAP(name, kind, entries, key_type, value_type) \
	struct {                                       \
		int (*type)[kind];                     \
		int (*max_entries)[entries];           \
		key_type *key;                         \
		value_type *value;                     \
	} name SECTION(".maps")

enum { ETHER_IPV4 = 0x0800, ETHER_VLAN = 0x8100, ETHER_IPV6 = 0x86dd, SCTP = 132, SCTP_HEADER = 12 };

struct rules {
	u32 salt, multiplier; // of link.Steering
	u32 shards;
	u32 max_packet; // the largest IP packet that the sockets can take
	u8 buckets[256];
	u64 vlans[4096 / 64];
	u64 ports[65536 / 64];
};

// An IPv6 address, or an IPv4 address mapped into one.
struct address {
	u32 words[4];
};

struct counts {
	u64 steered;     // redirected by tag
	u64 cross_queue; // those among them whose shard is not the queue's own
	u64 untagged;    // redirected to the queue's own shard, for want of a tag
	u64 slow;        // ours, but left to the raw sockets
	u64 passed;      // not known to be ours
};

MAP(rules, MAP_ARRAY, 1, u32, struct rules);
MAP(addresses, MAP_HASH, 4096, struct address, u8);
MAP(counts, MAP_PERCPU_ARRAY, 1, u32, struct counts);
MAP(sockets, MAP_XSK, 1, u32, u32); // by queue, then shard; the loader sets the size

// Left alone, the compiler merges all increments into one at a variable offset,
// which the verifier allows only with CAP_PERFMON.
#define COUNT(counter)                                         \
	do {                                                   \
		(counter)++;                                   \
		asm volatile("" : : "i"(__LINE__) : "memory"); \
	} while (0)

INLINE u16 be16(const u8 *p) { return __builtin_bswap16(*(const u16 *)p); }
INLINE int has(const u64 *set, u32 n) { return set[n / 64] >> (n % 64) & 1; }

struct packet {
	u32 size;
	const u8 *sctp; // its length is not checked yet
};

// The parsers report whether they found SCTP. They do not return the header, since
// without CAP_PERFMON the verifier refuses to compare a packet pointer with null.

INLINE int parse_ipv4(const u8 *ip, const u8 *end, struct packet *p, struct address *to)
{
	if (ip + 20 > end || ip[9] != SCTP || ip[0] < 0x45 || ip[0] > 0x4f || be16(ip + 6) & 0x3fff)
		return 0;
	*to = (struct address){{0, 0, 0xffff0000, *(const u32 *)(ip + 16)}};
	p->size = be16(ip + 2);

	// Step over the options by constants: without CAP_PERFMON, the verifier refuses
	// to add a variable to a packet pointer. The barrier keeps the compiler from it.
	u32 options = (ip[0] & 15) * 4 - 20;
	const u8 *sctp = ip + 20;
#pragma unroll
	for (u32 step = 4; step <= 32; step *= 2) {
		if (options & step) {
			sctp += step;
			asm volatile("" : "+r"(sctp));
		}
	}
	p->sctp = sctp;
	return 1;
}

INLINE int parse_ipv6(const u8 *ip, const u8 *end, struct packet *p, struct address *to)
{
	if (ip + 40 > end || ip[6] != SCTP || ip[0] >> 4 != 6)
		return 0;
	*to = *(const struct address *)(ip + 24);
	p->size = 40 + be16(ip + 4);
	p->sctp = ip + 40;
	return 1;
}

INLINE int parse(const u8 *frame, const u8 *end, const struct rules *r, struct packet *p, struct address *to)
{
	if (frame + 18 > end)
		return 0;
	u16 type = be16(frame + 12);
	const u8 *ip = frame + 14;
	if (type == ETHER_VLAN) {
		u32 vlan = be16(frame + 14) & 0xfff;
		if (vlan && !has(r->vlans, vlan)) // zero carries only a priority
			return 0;
		type = be16(frame + 16);
		ip = frame + 18;
		asm volatile("" : "+r"(ip));
	}
	if (type == ETHER_IPV4)
		return parse_ipv4(ip, end, p, to);
	if (type == ETHER_IPV6)
		return parse_ipv6(ip, end, p, to);
	return 0;
}

SECTION("xdp.frags")
int linkset(struct xdp_md *ctx)
{
	const u32 first = 0;
	const struct rules *r = map_lookup(&rules, &first);
	struct counts *n = map_lookup(&counts, &first);
	if (!r || !n)
		return XDP_PASS;

	struct packet p;
	struct address to; // apart from p, which can then stay in registers
	const u8 *end = (const u8 *)(long)ctx->data_end;
	if (!parse((const u8 *)(long)ctx->data, end, r, &p, &to) || p.sctp + SCTP_HEADER > end ||
	    !has(r->ports, be16(p.sctp + 2)) || !map_lookup(&addresses, &to)) {
		COUNT(n->passed);
		return XDP_PASS;
	}

	u32 tag = __builtin_bswap32(*(const u32 *)(p.sctp + 4));
	u32 queue = ctx->rx_queue_index;
	u32 home = queue % r->shards;
	u32 shard = tag ? r->buckets[(tag ^ r->salt) * r->multiplier >> 24] : home;
	if (p.size > r->max_packet || redirect_map(&sockets, queue * r->shards + shard, XDP_PASS) != XDP_REDIRECT) {
		COUNT(n->slow);
		return XDP_PASS;
	}
	if (tag)
		COUNT(n->steered);
	else
		COUNT(n->untagged);
	if (shard != home)
		COUNT(n->cross_queue);
	return XDP_REDIRECT;
}

char licence_name[] SECTION("license") = "MIT";
