// A small SCTP peer for tests and benchmarks. It is built on usrsctp, or with
// -DKERNEL on the kernel's sockets. main.c lists the options.
#pragma once
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MAX_SIZES = 64, MAX_MESSAGE = 1 << 20, MAX_STREAMS = 1024 };

// Times are in milliseconds unless named otherwise. Zero leaves the stack's default.
struct options {
	char *connect, *bind, *sizes;
	long port, local_port, udp, udp_remote;
	long rto_initial, rto_min, rto_max, heartbeat, sack_delay, path_retrans, assoc_retrans;
	long quick_failover, mtu, buffer, nagle, alone;
	long echo, asp, to;
	long count, duration, window, streams, ppid, unordered, pause_us, hold;
};
extern struct options opt;
extern volatile sig_atomic_t stopping;

struct message {
	uint8_t *data;
	size_t len;
	uint16_t stream;
	uint32_t ppid;
	bool unordered;
};

// A listening socket or an association, with what has been seen on it.
struct conn {
	void *socket;
	uint8_t *buf;
	const char *end; // "shutdown" or "abort", once it is over
	uint64_t sent, received, bytes;
	double first, last, silence; // seconds
};

// stack.c
void stack_init(void);
struct conn *stack_connect(void);
struct conn *stack_listen(void);
struct conn *stack_accept(struct conn *listener);
bool stack_send(struct conn *c, const struct message *m);
// stack_recv waits for a whole message, valid until the next call. It prints
// notifications on the way, and returns false when the association is over.
bool stack_recv(struct conn *c, struct message *m);
void stack_shutdown(struct conn *c);
void stack_close(struct conn *c);

// main.c
double now(void);
_Noreturn void die(const char *format, ...) __attribute__((format(printf, 1, 2)));
void count_received(struct conn *c, size_t len);
void report(struct conn *c);

// traffic.c and asp.c
void echo(struct conn *c);
void drive(struct conn *c);
void asp(struct conn *c);
