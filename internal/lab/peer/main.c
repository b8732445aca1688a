// Prints a line for each thing that a test may wait for: "listening", "up",
// "event ...", "progress N", "active", "holding", and "result JSON" when an
// association has ended. Any wrong, missing or repeated message is exit code 1.
#include "peer.h"
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

struct options opt = {.sizes = "120", .buffer = 8 << 20, .window = 64, .streams = 4};
volatile sig_atomic_t stopping;

static const struct {
	const char *name, *help;
	long *number;
	char **text;
} flags[] = {
	{"connect", "address to connect to; without it, listen", .text = &opt.connect},
	{"port", "SCTP port to connect to or listen on", &opt.port},
	{"local-port", "SCTP port to connect from", &opt.local_port},
	{"bind", "local addresses, with commas (default: all)", .text = &opt.bind},
	{"udp", "local UDP encapsulation port", &opt.udp},
	{"udp-remote", "the far end's UDP port", &opt.udp_remote},
	{"rto-initial", "ms", &opt.rto_initial},
	{"rto-min", "ms", &opt.rto_min},
	{"rto-max", "ms", &opt.rto_max},
	{"heartbeat", "ms", &opt.heartbeat},
	{"sack-delay", "ms", &opt.sack_delay},
	{"path-retrans", "Path.Max.Retrans", &opt.path_retrans},
	{"assoc-retrans", "Association.Max.Retrans and Max.Init.Retransmits", &opt.assoc_retrans},
	{"quick-failover", "1: RFC 7829 with threshold 0", &opt.quick_failover},
	{"mtu", "fixed path MTU", &opt.mtu},
	{"buffer", "send and receive buffer, in bytes", &opt.buffer},
	{"nagle", "1: wait to bundle small messages", &opt.nagle},
	{"alone", "1: usrsctp aborts packets out of the blue, as the kernel does", &opt.alone},
	{"echo", "1: send every message back, on any number of associations", &opt.echo},
	{"asp", "be an M3UA ASP with this point code; SIGUSR1 starts its traffic", &opt.asp},
	{"to", "point code of the other ASP", &opt.to},
	{"count", "messages to send (default: until SIGTERM)", &opt.count},
	{"duration", "ms to send for", &opt.duration},
	{"sizes", "message sizes to take in turn, with commas", .text = &opt.sizes},
	{"window", "messages in flight", &opt.window},
	{"streams", "streams to take in turn", &opt.streams},
	{"ppid", "payload protocol identifier", &opt.ppid},
	{"unordered", "1: send unordered; sizes start at 8", &opt.unordered},
	{"pause-us", "microseconds to sleep before each message", &opt.pause_us},
	{"hold", "1: leave it to the far end to shut down", &opt.hold},
};
enum { FLAGS = sizeof flags / sizeof *flags };

double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

void die(const char *format, ...) {
	va_list args;
	va_start(args, format);
	printf("error: ");
	vprintf(format, args);
	printf("\n");
	va_end(args);
	_exit(1);
}

void count_received(struct conn *c, size_t len) {
	double t = now();
	if (c->received++ > 0 && t - c->last > c->silence)
		c->silence = t - c->last;
	if (!opt.echo && (long)(t * 20) != (long)(c->last * 20))
		printf("progress %lu\n", c->received);
	c->last = t;
	c->bytes += len;
}

void report(struct conn *c) {
	printf("result {\"sent\":%lu,\"messages\":%lu,\"bytes\":%lu,\"seconds\":%.6f,\"silence\":%.6f,\"end\":\"%s\"}\n",
	       c->sent, c->received, c->bytes, c->received ? c->last - c->first : 0, c->silence, c->end);
}

static void parse(int argc, char **argv) {
	for (int i = 1; i < argc; i += 2) {
		int f = 0;
		while (f < FLAGS && (strncmp(argv[i], "--", 2) || strcmp(argv[i] + 2, flags[f].name)))
			f++;
		if (f == FLAGS || i + 1 == argc) {
			for (f = 0; f < FLAGS; f++)
				printf("  --%-15s %s\n", flags[f].name, flags[f].help);
			die("%s: use the options above, each with a value", argv[i]);
		}
		char *rest = "";
		if (flags[f].text)
			*flags[f].text = argv[i + 1];
		else
			*flags[f].number = strtol(argv[i + 1], &rest, 10);
		if (*rest)
			die("%s: %s is not a number", argv[i], argv[i + 1]);
	}
	if (opt.streams < 1 || opt.streams > MAX_STREAMS || opt.window < 1)
		die("use 1 to %d streams and a window of 1 or more", MAX_STREAMS);
}

static void *serve(void *arg) {
	struct conn *c = arg;
	struct message m;
	printf("up\n");
	c->first = now();
	(opt.echo ? echo : opt.asp ? asp : drive)(c);
	if (opt.hold && !c->end)
		printf("holding\n");
	else if (!c->end)
		stack_shutdown(c);
	if (stack_recv(c, &m))
		die("a message too many, of %zu bytes on stream %d", m.len, m.stream);
	report(c);
	stack_close(c);
	return NULL;
}

static void stop(int signal) { stopping = signal; }

int main(int argc, char **argv) {
	setvbuf(stdout, NULL, _IOLBF, 0);
	parse(argc, argv);
	signal(SIGPIPE, SIG_IGN);
	if (!opt.echo)
		signal(SIGTERM, stop);
	sigset_t start;
	sigemptyset(&start);
	sigaddset(&start, SIGUSR1);
	sigprocmask(SIG_BLOCK, &start, NULL);
	stack_init();
	if (opt.connect) {
		serve(stack_connect());
		_exit(0);
	}
	struct conn *listener = stack_listen();
	printf("listening\n");
	while (opt.echo) {
		pthread_t thread;
		if (pthread_create(&thread, NULL, serve, stack_accept(listener)))
			die("cannot start a thread");
		pthread_detach(thread);
	}
	serve(stack_accept(listener));
	_exit(0);
}
