// An M3UA ASP (RFC 4666) that registers its point code, and then trades --count
// ISUP messages with another like it.
#include "peer.h"
#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>

enum { PPID = 3, SLS_VALUES = 16, SI_ISUP = 5, NI_NATIONAL = 2 };
// A class and a type.
enum { ERR = 0x0000, DATA = 0x0101, ASPUP = 0x0301, BEAT = 0x0303, ASPUP_ACK = 0x0304, BEAT_ACK = 0x0306,
       ASPAC = 0x0401, ASPAC_ACK = 0x0403, REG_REQ = 0x0901, REG_RSP = 0x0902 };
enum { ROUTING_CONTEXT = 0x0006, ROUTING_KEY = 0x0207, REGISTRATION_RESULT = 0x0208, LOCAL_KEY_ID = 0x020a,
       DPC = 0x020b, PROTOCOL_DATA = 0x0210, REGISTRATION_STATUS = 0x0212 };

struct bytes {
	const uint8_t *at;
	size_t len;
};

#define WORDS(...) ((struct bytes){(uint8_t *)(uint32_t[]){__VA_ARGS__}, sizeof((uint32_t[]){__VA_ARGS__})})
#define NUMBER(tag, value) htonl((tag) << 16 | 8), htonl(value)

static unsigned get16(const uint8_t *p) { return p[0] << 8 | p[1]; }

static struct bytes find(struct bytes list, unsigned tag) {
	for (size_t at = 0, len; at + 4 <= list.len; at += (len + 3) & ~3) {
		len = get16(list.at + at + 2);
		if (len < 4 || at + len > list.len)
			break;
		if (get16(list.at + at) == tag)
			return (struct bytes){list.at + at + 4, len - 4};
	}
	die("parameter %#x is missing", tag);
}

static uint32_t number(struct bytes list, unsigned tag) {
	struct bytes v = find(list, tag);
	if (v.len != 4)
		die("parameter %#x has %zu bytes", tag, v.len);
	return get16(v.at) << 16 | get16(v.at + 2);
}

static void put(struct conn *c, uint16_t stream, unsigned kind, struct bytes params) {
	uint32_t buf[256] = {htonl(1 << 24 | kind), htonl(8 + params.len)};
	if (params.len > sizeof buf - 8)
		die("cannot send %zu bytes of parameters", params.len);
	memcpy(buf + 2, params.at, params.len);
	if (!stack_send(c, &(struct message){(uint8_t *)buf, 8 + params.len, stream, PPID, false}))
		die("the association ended");
}

// await returns the parameters of the next message of a kind.
static struct bytes await(struct conn *c, unsigned kind) {
	for (struct message m; stack_recv(c, &m);) {
		if (m.len < 8 || m.data[0] != 1 || m.ppid != PPID || (get16(m.data + 4) << 16 | get16(m.data + 6)) != m.len)
			die("a message of %zu bytes with PPID %u is not M3UA", m.len, m.ppid);
		struct bytes params = {m.data + 8, m.len - 8};
		unsigned got = get16(m.data + 2);
		if (got == ERR || (got == DATA && (m.stream == 0 || kind != DATA)))
			die("unexpected M3UA message %#06x on stream %d", got, m.stream);
		if (got == kind)
			return params;
		if (got == BEAT)
			put(c, 0, BEAT_ACK, params);
		printf("event m3ua %#06x\n", got);
	}
	if (kind != ERR)
		die("%s while waiting for M3UA message %#06x", c->end, kind);
	return (struct bytes){0};
}

// protocol_data writes message n of an SLS: call after call, each on its own circuit.
static size_t protocol_data(uint8_t *p, uint32_t from, uint32_t to, unsigned sls, uint64_t n) {
	static const struct {
		size_t len;
		uint8_t bytes[24];
	} call[] = {
		{16, {0x01, 0, 0x60, 0x01, 0x0a, 0, 2, 0, 7, 0x03, 0x10, 0x02, 0x52, 0x55, 0x10, 0x00}}, // IAM
		{4, {0x06, 0x16, 0x14, 0}},                                                              // ACM
		{2, {0x09, 0}},                                                                          // ANM
		{6, {0x0c, 2, 0, 2, 0x80, 0x90}},                                                        // REL
		{2, {0x10, 0}},                                                                          // RLC
	};
	unsigned step = n % 5, cic = n / 5 % 4096;
	memcpy(p, (uint32_t[]){htonl(from), htonl(to)}, 8);
	memcpy(p + 8, (uint8_t[]){SI_ISUP, NI_NATIONAL, 0, sls, cic, cic >> 8}, 6);
	memcpy(p + 14, call[step].bytes, call[step].len);
	return 14 + call[step].len;
}

static uint32_t activate(struct conn *c) {
	put(c, 0, ASPUP, (struct bytes){c->buf, 0});
	await(c, ASPUP_ACK);
	put(c, 0, REG_REQ, WORDS(htonl(ROUTING_KEY << 16 | 20), NUMBER(LOCAL_KEY_ID, 1), NUMBER(DPC, opt.asp)));
	struct bytes result = find(await(c, REG_RSP), REGISTRATION_RESULT);
	if (number(result, REGISTRATION_STATUS) != 0)
		die("registration refused with status %u", number(result, REGISTRATION_STATUS));
	uint32_t context = number(result, ROUTING_CONTEXT);
	put(c, 0, ASPAC, WORDS(NUMBER(ROUTING_CONTEXT, context)));
	await(c, ASPAC_ACK);
	return context;
}

void asp(struct conn *c) {
	if (opt.streams < 2)
		die("an ASP needs two streams or more");
	uint32_t context = activate(c);
	printf("active\n");
	sigset_t start;
	sigemptyset(&start);
	sigaddset(&start, SIGUSR1);
	sigwait(&start, &(int){0});
	c->first = now();
	c->sent = 0;
	uint64_t next[SLS_VALUES] = {0}, count = opt.count;
	for (uint64_t sent = 0;;) {
		for (; sent < count && sent < c->received + opt.window; sent++) {
			unsigned sls = sent % SLS_VALUES;
			uint32_t params[16] = {NUMBER(ROUTING_CONTEXT, context)};
			size_t len = protocol_data((uint8_t *)(params + 3), opt.asp, opt.to, sls, sent / SLS_VALUES);
			params[2] = htonl(PROTOCOL_DATA << 16 | (4 + len));
			put(c, 1 + sls % (opt.streams - 1), DATA, (struct bytes){(uint8_t *)params, 12 + ((len + 3) & ~3)});
		}
		if (c->received == count)
			break;
		struct bytes got = find(await(c, DATA), PROTOCOL_DATA);
		uint8_t want[64];
		unsigned sls = got.len > 12 ? got.at[11] % SLS_VALUES : 0;
		if (got.len != protocol_data(want, opt.to, opt.asp, sls, next[sls]) || memcmp(got.at, want, got.len))
			die("message %lu of SLS %u is missing or changed", next[sls], sls);
		next[sls]++;
		count_received(c, got.len);
	}
	if (opt.hold)
		printf("holding\n");
	else
		stack_shutdown(c);
	await(c, ERR); // notices may still come
}
