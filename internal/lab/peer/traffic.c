// The two ends of an echo.
#include "peer.h"
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void echo(struct conn *c) {
	for (struct message m; stack_recv(c, &m);) {
		count_received(c, m.len);
		stack_send(c, &m);
	}
}

// Message n starts with as much of n as fits, and goes on with noise from a
// place that depends on n.
enum { PLACES = 4093, NUMBER = sizeof(uint64_t) };
static uint8_t noise[MAX_MESSAGE + PLACES];
static size_t sizes[MAX_SIZES], size_count;

static size_t size_of(uint64_t n) { return sizes[n % size_count]; }
static size_t head_of(uint64_t n) { return size_of(n) < NUMBER ? size_of(n) : NUMBER; }

static void prepare(void) {
	for (char *s = strtok(strdup(opt.sizes), ","); s; s = strtok(NULL, ",")) {
		long size = atol(s);
		if (size_count == MAX_SIZES || size < (opt.unordered ? NUMBER : 1) || size > MAX_MESSAGE)
			die("--sizes: cannot use %s", s);
		sizes[size_count++] = size;
	}
	if (size_count == 0)
		die("--sizes is empty");
	uint32_t state = 1;
	for (size_t i = 0; i < sizeof noise; i++)
		noise[i] = (state = state * 1664525 + 1013904223) >> 24;
}

static bool send_number(struct conn *c, uint64_t n) {
	static uint8_t buf[MAX_MESSAGE];
	memcpy(buf, noise + n % PLACES, size_of(n));
	memcpy(buf, &n, head_of(n));
	return stack_send(c, &(struct message){buf, size_of(n), n % opt.streams, opt.ppid, opt.unordered});
}

// identify returns the number that a message must have: the next on its stream,
// or if it is unordered, any that has not come yet.
static uint64_t identify(struct conn *c, const struct message *m) {
	static uint64_t taken[MAX_STREAMS];
	static uint8_t laps[1 << 20];
	if (m->stream >= opt.streams)
		die("a message on stream %d", m->stream);
	uint64_t n = taken[m->stream]++ * opt.streams + m->stream;
	if (opt.unordered) {
		memcpy(&n, m->data, NUMBER);
		if (laps[n % sizeof laps]++ != (uint8_t)(n / sizeof laps))
			die("message %lu came twice", n);
	}
	if (n >= c->sent)
		die("message %lu came back on stream %d, but was not sent", n, m->stream);
	return n;
}

static void check(uint64_t n, const struct message *m) {
	if (m->len != size_of(n) || m->stream != n % opt.streams || m->ppid != opt.ppid || m->unordered != !!opt.unordered)
		die("message %lu of %zu bytes came back with %zu, stream %d, PPID %u, unordered %d",
		    n, size_of(n), m->len, m->stream, m->ppid, m->unordered);
	size_t head = head_of(n);
	if (memcmp(m->data, &n, head))
		die("message %lu is missing from its place in stream %d", n, m->stream);
	if (memcmp(m->data + head, noise + n % PLACES + head, m->len - head))
		die("message %lu came back changed", n);
}

static bool more_to_send(struct conn *c) {
	return !stopping && (!opt.count || c->sent < (uint64_t)opt.count) &&
	       (!opt.duration || (c->last - c->first) * 1000 < opt.duration);
}

void drive(struct conn *c) {
	prepare();
	c->first = c->last = now();
	for (long flying = 0;;) {
		// One thread both sends and receives, so a send must never have to wait.
		while (c->sent - c->received < (uint64_t)opt.window && flying < opt.buffer / 4 && more_to_send(c)) {
			if (opt.pause_us)
				usleep(opt.pause_us);
			flying += size_of(c->sent);
			if (!send_number(c, c->sent))
				die("the association ended after %lu of %lu messages", c->received, c->sent);
		}
		if (c->received == c->sent)
			return;
		struct message m;
		if (!stack_recv(c, &m))
			die("%s after %lu of %lu messages", c->end, c->received, c->sent);
		check(identify(c, &m), &m);
		flying -= m.len;
		count_received(c, m.len);
	}
}
