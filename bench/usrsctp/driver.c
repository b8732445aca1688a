// The usrsctp contestant: an echo server, and a generator that does the work of
// package load. Everything runs in usrsctp's receive callback, which spares it a
// hand-off between threads for each message.
//
//   driver serve|echo|churn ADDRESS [NAME=NUMBER...] [FILE]
//
// The generator prints {"messages":N,"seconds":S}. With a rate, it writes each
// message's latency to FILE, in nanoseconds, as native 64-bit numbers.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>
#include <usrsctp.h>

enum { PORT = 7, PERIOD = 8191, MAX_SIZE = 1 << 16, MAX_WINDOW = 4096, BUFFER = 16 << 20, PATIENCE_MS = 20000 };

static long size = 120, window = 1, rate, warmup_ms, duration_ms = 1000, nagle, udp, signaling;
static struct sockaddr_in address = {.sin_family = AF_INET};
static const char *latency_file;

static _Noreturn void die(const char *what) {
	fprintf(stderr, "usrsctp driver: %s\n", what);
	_exit(1);
}

#define MUST(call) ((call) < 0 ? perror(#call), die("a call failed") : (void)0)
#define SET(s, level, name, type, ...) MUST(usrsctp_setsockopt(s, level, name, &(type){__VA_ARGS__}, sizeof(type)))

static int64_t now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static void start_stack(void) {
	usrsctp_init(udp, NULL, NULL);
	usrsctp_sysctl_set_sctp_max_chunks_on_queue(1 << 20);
	usrsctp_sysctl_set_sctp_system_free_resc_limit(1 << 16);
	usrsctp_sysctl_set_sctp_asoc_free_resc_limit(1 << 12);
	usrsctp_sysctl_set_sctp_max_burst_default(0);
	usrsctp_sysctl_set_sctp_vtag_time_wait(0);
	// Extensions that Linkset lacks would only cost usrsctp time.
	usrsctp_sysctl_set_sctp_ecn_enable(0);
	usrsctp_sysctl_set_sctp_pr_enable(0);
	usrsctp_sysctl_set_sctp_asconf_enable(0);
	usrsctp_sysctl_set_sctp_auth_enable(0);
	usrsctp_sysctl_set_sctp_reconfig_enable(0);
	if (signaling) {
		usrsctp_sysctl_set_sctp_rto_initial_default(200);
		usrsctp_sysctl_set_sctp_rto_min_default(100);
		usrsctp_sysctl_set_sctp_rto_max_default(400);
		usrsctp_sysctl_set_sctp_delayed_sack_time_default(20);
	}
	// It gives its own sockets 128 KiB, which a burst overflows.
	for (int fd = 3, bytes = BUFFER; fd < 16; fd++) {
		setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof bytes);
		setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes);
	}
}

typedef int callback(struct socket *, union sctp_sockstore, void *, size_t, struct sctp_rcvinfo, int, void *);

static struct socket *open_socket(int type, callback *receive) {
	struct socket *s = usrsctp_socket(AF_INET, type, IPPROTO_SCTP, receive, NULL, 0, NULL);
	if (!s)
		die("no socket");
	SET(s, SOL_SOCKET, SO_SNDBUF, int, BUFFER);
	SET(s, SOL_SOCKET, SO_RCVBUF, int, BUFFER);
	SET(s, IPPROTO_SCTP, SCTP_NODELAY, int, !nagle);
	SET(s, IPPROTO_SCTP, SCTP_PEER_ADDR_PARAMS, struct sctp_paddrparams, .spp_flags = SPP_PMTUD_DISABLE,
	    .spp_pathmtu = 1500 - 20 - 12 - (udp ? 8 : 0));
	if (udp)
		SET(s, IPPROTO_SCTP, SCTP_REMOTE_UDP_ENCAPS_PORT, struct sctp_udpencaps, .sue_port = htons(udp));
	return s;
}

static void send_to(struct socket *s, sctp_assoc_t id, const void *data, size_t len, int flags) {
	struct sctp_sndinfo info = {.snd_assoc_id = id, .snd_flags = flags};
	MUST(usrsctp_sendv(s, data, len, NULL, 0, &info, sizeof info, SCTP_SENDV_SNDINFO, 0));
}

// The count of echoes, or of closed associations.
static _Atomic uint64_t done;

static void measure(void) {
	usleep(warmup_ms * 1000);
	int64_t start = now();
	uint64_t before = done;
	usleep(duration_ms * 1000);
	printf("{\"messages\":%lu,\"seconds\":%.6f}\n", done - before, (now() - start) / 1e9);
}

static int reflect(struct socket *s, union sctp_sockstore, void *data, size_t len, struct sctp_rcvinfo info, int flags, void *) {
	if (data && !(flags & MSG_EOR))
		die("a message came in parts");
	if (data)
		send_to(s, info.rcv_assoc_id, data, len, 0);
	free(data);
	return 1;
}

static void serve(void) {
	struct socket *s = open_socket(SOCK_SEQPACKET, reflect);
	MUST(usrsctp_bind(s, (struct sockaddr *)&address, sizeof address));
	MUST(usrsctp_listen(s, MAX_WINDOW));
	puts("ready");
	for (;;)
		pause();
}

// Message n is the slice of pattern that starts at n % PERIOD.
static uint8_t pattern[PERIOD + MAX_SIZE];
static _Atomic uint64_t sent;
static uint64_t planned;
static _Atomic bool draining;
static pthread_mutex_t sending = PTHREAD_MUTEX_INITIALIZER;
static int64_t began, *latencies;

static int64_t due(uint64_t n) { return began + n * 1000000000 / rate; }

static void send_next(struct socket *s) { send_to(s, 0, pattern + sent++ % PERIOD, size, 0); }

// send_due leaves the work to another thread if that is at it. A message that the
// window holds back still counts from when it was due: with no window, usrsctp
// slows down as its queues grow, and never recovers from a hiccup.
static void send_due(struct socket *s) {
	if (pthread_mutex_trylock(&sending))
		return;
	while (sent < planned && sent - done < (uint64_t)window && due(sent) <= now())
		send_next(s);
	pthread_mutex_unlock(&sending);
}

static int check(struct socket *s, union sctp_sockstore, void *data, size_t len, struct sctp_rcvinfo, int, void *) {
	if (!data)
		die("the association ended");
	if (len != (size_t)size || memcmp(data, pattern + done % PERIOD, len))
		die("an echo is damaged or out of order");
	free(data);
	if (rate) {
		latencies[done] = now() - due(done);
		done++;
		send_due(s);
		return 1;
	}
	pthread_mutex_lock(&sending);
	for (done++; !draining && sent - done < (uint64_t)window;)
		send_next(s);
	pthread_mutex_unlock(&sending);
	return 1;
}

static void await_echoes(struct socket *s) {
	SET(s, IPPROTO_SCTP, SCTP_NODELAY, int, 1);
	for (int ms = 0; done < sent; ms++, usleep(1000))
		if (ms > PATIENCE_MS)
			die("messages were lost");
}

static void open_loop(struct socket *s) {
	uint64_t skip = rate * warmup_ms / 1000, count = rate * duration_ms / 1000;
	if (!(latencies = calloc(skip + count, sizeof *latencies)))
		die("out of memory");
	prctl(PR_SET_TIMERSLACK, 1);
	for (began = now(), planned = skip + count; sent < planned;) {
		send_due(s);
		usleep(50); // echoes prompt most sends; spinning would take the core from them
	}
	await_echoes(s);
	FILE *f = latency_file ? fopen(latency_file, "w") : NULL;
	if (!f || fwrite(latencies + skip, sizeof *latencies, count, f) != count || fclose(f))
		die("cannot write the latencies");
	printf("{\"messages\":%lu,\"seconds\":%.6f}\n", count, duration_ms / 1e3);
}

static void echo(void) {
	for (size_t i = 0; i < sizeof pattern; i++)
		pattern[i] = random();
	struct socket *s = open_socket(SOCK_STREAM, check);
	MUST(usrsctp_connect(s, (struct sockaddr *)&address, sizeof address));
	if (rate) {
		open_loop(s);
		return;
	}
	send_next(s); // its echo opens the window
	measure();
	pthread_mutex_lock(&sending);
	draining = true;
	pthread_mutex_unlock(&sending);
	await_echoes(s);
}

static void dial(struct socket *s) {
	while (usrsctp_connect(s, (struct sockaddr *)&address, sizeof address) < 0 && errno != EINPROGRESS) {
		if (errno != EALREADY)
			die(strerror(errno));
		sched_yield(); // the last association is still being freed
	}
}

// A callback holds the association that it reports on, so a thread of our own
// takes each next step.
static struct step {
	struct socket *s;
	sctp_assoc_t up; // zero once it is closed
} steps[2 * MAX_WINDOW];
static unsigned pushed, popped;
static pthread_cond_t stepped = PTHREAD_COND_INITIALIZER;

static int changed(struct socket *s, union sctp_sockstore, void *data, size_t, struct sctp_rcvinfo, int, void *) {
	struct sctp_assoc_change *c = data;
	if (!c)
		return 1;
	if (c->sac_state != SCTP_COMM_UP && c->sac_state != SCTP_SHUTDOWN_COMP)
		die("an association failed");
	pthread_mutex_lock(&sending);
	steps[pushed++ % (2 * MAX_WINDOW)] = (struct step){s, c->sac_state == SCTP_COMM_UP ? c->sac_assoc_id : 0};
	pthread_mutex_unlock(&sending);
	pthread_cond_signal(&stepped);
	free(data);
	return 1;
}

static void *take_steps(void *) {
	for (;;) {
		pthread_mutex_lock(&sending);
		while (popped == pushed)
			pthread_cond_wait(&stepped, &sending);
		struct step step = steps[popped++ % (2 * MAX_WINDOW)];
		pthread_mutex_unlock(&sending);
		if (step.up) {
			send_to(step.s, step.up, "", 0, SCTP_EOF);
			continue;
		}
		done++;
		dial(step.s);
	}
	return NULL;
}

static void churn(void) {
	pthread_t thread;
	pthread_create(&thread, NULL, take_steps, NULL);
	for (long i = 0; i < window; i++) {
		struct socket *s = open_socket(SOCK_SEQPACKET, changed);
		SET(s, IPPROTO_SCTP, SCTP_EVENT, struct sctp_event, .se_type = SCTP_ASSOC_CHANGE, .se_on = 1);
		MUST(usrsctp_set_non_blocking(s, 1));
		dial(s);
	}
	measure();
}

int main(int argc, char **argv) {
	setlinebuf(stdout);
	if (argc < 3 || inet_pton(AF_INET, argv[2], &address.sin_addr) != 1)
		die("usage: driver serve|echo|churn ADDRESS [NAME=NUMBER...] [FILE]");
	address.sin_port = htons(PORT);
	for (char **arg = argv + 3; *arg; arg++) {
#define OPTION(name) (sscanf(*arg, #name "=%ld", &name) == 1)
		if (!(OPTION(size) || OPTION(window) || OPTION(rate) || OPTION(warmup_ms) || OPTION(duration_ms) ||
		      OPTION(nagle) || OPTION(udp) || OPTION(signaling)))
			latency_file = *arg;
	}
	if (size < 1 || size > MAX_SIZE || window < 1 || window > MAX_WINDOW)
		die("size or window is out of range");
	start_stack();
	(!strcmp(argv[1], "serve") ? serve : !strcmp(argv[1], "churn") ? churn : echo)();
	_exit(0);
}
