// Both stacks follow RFC 6458, so only the calls that carry data differ much.
#define _GNU_SOURCE
#include "peer.h"
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#ifdef KERNEL
#include <linux/sctp.h>
#define CALL(name, c, ...) name((int)(intptr_t)(c)->socket, ##__VA_ARGS__)
#else
#include <linux/filter.h>
#include <sys/syscall.h>
#include <usrsctp.h>
#define CALL(name, c, ...) usrsctp_##name((c)->socket, ##__VA_ARGS__)
#endif

#define MUST(call) ((call) < 0 ? die("%s: %s", #call, strerror(errno)) : (void)0)
#define SET(c, level, name, type, ...) \
	(CALL(setsockopt, c, level, name, &(type){__VA_ARGS__}, sizeof(type)) < 0 ? die(#name ": %s", strerror(errno)) : (void)0)

union address {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

static socklen_t resolve(const char *text, long port, union address *a) {
	*a = (union address){.v6 = {.sin6_port = htons(port)}};
	a->any.sa_family = strchr(text, ':') ? AF_INET6 : AF_INET;
	bool v4 = a->any.sa_family == AF_INET;
	if (inet_pton(a->any.sa_family, text, v4 ? (void *)&a->v4.sin_addr : &a->v6.sin6_addr) != 1)
		die("%s is not an IP address", text);
	return v4 ? sizeof a->v4 : sizeof a->v6;
}

#ifdef KERNEL

void stack_init(void) {}

static void *open_socket(int family) {
	int fd = socket(family, SOCK_STREAM, IPPROTO_SCTP);
	MUST(fd);
	return (void *)(intptr_t)fd;
}

static int bind_more(struct conn *c, union address *a, socklen_t len) {
	return CALL(setsockopt, c, IPPROTO_SCTP, SCTP_SOCKOPT_BINDX_ADD, a, len);
}

static void tune(struct conn *c) {
	SET(c, SOL_SOCKET, SO_SNDBUFFORCE, int, opt.buffer);
	SET(c, SOL_SOCKET, SO_RCVBUFFORCE, int, opt.buffer);
	SET(c, SOL_SOCKET, SO_LINGER, struct linger, .l_onoff = 1); // the association dies with the process
	if (opt.quick_failover)
		SET(c, IPPROTO_SCTP, SCTP_PEER_ADDR_THLDS, struct sctp_paddrthlds, .spt_pathpfthld = 0);
}

static ssize_t send_info(struct conn *c, const struct message *m, struct sctp_sndinfo *info) {
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof *info)] = {0};
	struct msghdr h = {.msg_iov = &(struct iovec){m->data, m->len}, .msg_iovlen = 1,
	                   .msg_control = control, .msg_controllen = sizeof control};
	*CMSG_FIRSTHDR(&h) = (struct cmsghdr){CMSG_LEN(sizeof *info), IPPROTO_SCTP, SCTP_SNDINFO};
	memcpy(control + CMSG_LEN(0), info, sizeof *info);
	return CALL(sendmsg, c, &h, 0);
}

static ssize_t recv_info(struct conn *c, void *buf, size_t room, struct sctp_rcvinfo *info, int *flags) {
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof *info)] = {0};
	struct msghdr h = {.msg_iov = &(struct iovec){buf, room}, .msg_iovlen = 1,
	                   .msg_control = control, .msg_controllen = sizeof control};
	ssize_t n = CALL(recvmsg, c, &h, 0);
	memcpy(info, control + CMSG_LEN(0), sizeof *info);
	*flags = h.msg_flags;
	return n;
}

#else

// Other programs' SCTP is not ours to abort. usrsctp_init resets that setting and
// then starts to receive, so it is made in between, when the library opens a socket.
int socket(int family, int type, int protocol) {
	usrsctp_sysctl_set_sctp_blackhole(opt.alone ? 0 : 2);
	return syscall(SYS_socket, family, type, protocol);
}

void stack_init(void) {
	usrsctp_init(opt.udp, NULL, NULL);
	usrsctp_sysctl_set_sctp_max_chunks_on_queue(1 << 20);
	if (opt.quick_failover)
		usrsctp_sysctl_set_sctp_path_pf_threshold(0);
	// usrsctp gives its own sockets 128 KiB, which a burst overflows.
	for (int fd = 3, size = opt.buffer; fd < 32; fd++) {
		setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof size);
		setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof size);
	}
	// A raw socket that never fills keeps the kernel from answering SCTP with ICMP.
	struct sock_fprog drop = {1, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0)};
	for (int v6 = 0; v6 < 2 && !opt.udp; v6++) {
		int raw = socket(v6 ? AF_INET6 : AF_INET, SOCK_RAW, IPPROTO_SCTP);
		MUST(raw);
		MUST(setsockopt(raw, SOL_SOCKET, SO_ATTACH_FILTER, &drop, sizeof drop));
	}
}

static void *open_socket(int family) {
	struct socket *s = usrsctp_socket(family, SOCK_STREAM, IPPROTO_SCTP, NULL, NULL, 0, NULL);
	if (!s)
		die("usrsctp_socket: %s", strerror(errno));
	return s;
}

static int bind_more(struct conn *c, union address *a, socklen_t len) {
	(void)len;
	return usrsctp_bindx(c->socket, &a->any, 1, SCTP_BINDX_ADD_ADDR);
}

static void tune(struct conn *c) {
	SET(c, SOL_SOCKET, SO_SNDBUF, int, opt.buffer);
	SET(c, SOL_SOCKET, SO_RCVBUF, int, opt.buffer);
	if (opt.udp_remote)
		SET(c, IPPROTO_SCTP, SCTP_REMOTE_UDP_ENCAPS_PORT, struct sctp_udpencaps, .sue_port = htons(opt.udp_remote));
}

static ssize_t send_info(struct conn *c, const struct message *m, struct sctp_sndinfo *info) {
	return usrsctp_sendv(c->socket, m->data, m->len, NULL, 0, info, sizeof *info, SCTP_SENDV_SNDINFO, 0);
}

static ssize_t recv_info(struct conn *c, void *buf, size_t room, struct sctp_rcvinfo *info, int *flags) {
	unsigned type;
	*flags = 0;
	return usrsctp_recvv(c->socket, buf, room, NULL, &(socklen_t){0}, info, &(socklen_t){sizeof *info}, &type, flags);
}

#endif

static struct conn *wrap(void *socket) {
	struct conn *c = calloc(1, sizeof *c);
	if (!c || !(c->buf = malloc(2 * MAX_MESSAGE)))
		die("out of memory");
	c->socket = socket;
	return c;
}

static void configure(struct conn *c, int family) {
	tune(c);
	SET(c, IPPROTO_SCTP, SCTP_NODELAY, int, !opt.nagle);
	SET(c, IPPROTO_SCTP, SCTP_RECVRCVINFO, int, 1);
	SET(c, IPPROTO_SCTP, SCTP_INITMSG, struct sctp_initmsg, .sinit_num_ostreams = opt.echo ? MAX_STREAMS : opt.streams,
	    .sinit_max_instreams = MAX_STREAMS, .sinit_max_attempts = opt.assoc_retrans, .sinit_max_init_timeo = opt.rto_max);
	SET(c, IPPROTO_SCTP, SCTP_RTOINFO, struct sctp_rtoinfo,
	    .srto_initial = opt.rto_initial, .srto_min = opt.rto_min, .srto_max = opt.rto_max);
	SET(c, IPPROTO_SCTP, SCTP_ASSOCINFO, struct sctp_assocparams, .sasoc_asocmaxrxt = opt.assoc_retrans);
	int headers = 12 + (family == AF_INET ? 20 : 40) + (opt.udp ? 8 : 0);
#ifdef KERNEL
	headers = 0; // its MTU is the IP packet's; usrsctp's is the room for chunks
#endif
	SET(c, IPPROTO_SCTP, SCTP_PEER_ADDR_PARAMS, struct sctp_paddrparams, .spp_hbinterval = opt.heartbeat,
	    .spp_pathmaxrxt = opt.path_retrans, .spp_pathmtu = opt.mtu ? opt.mtu - headers : 0,
	    .spp_flags = SPP_HB_ENABLE | (opt.mtu ? SPP_PMTUD_DISABLE : 0));
	if (opt.sack_delay)
		SET(c, IPPROTO_SCTP, SCTP_DELAYED_SACK, struct sctp_sack_info, .sack_delay = opt.sack_delay, .sack_freq = 2);
	const int events[] = {SCTP_ASSOC_CHANGE, SCTP_PEER_ADDR_CHANGE, SCTP_REMOTE_ERROR};
	for (size_t i = 0; i < sizeof events / sizeof *events; i++)
		SET(c, IPPROTO_SCTP, SCTP_EVENT, struct sctp_event, .se_type = events[i], .se_on = 1);
}

static struct conn *open_bound(long port) {
	char *list = strdup(opt.bind ? opt.bind : opt.connect && !strchr(opt.connect, ':') ? "0.0.0.0" : "::");
	int family = strchr(list, ':') ? AF_INET6 : AF_INET;
	struct conn *c = wrap(open_socket(family));
	configure(c, family);
	union address a;
	socklen_t len = resolve(strtok(list, ","), port, &a);
	MUST(CALL(bind, c, &a.any, len));
	for (char *next; (next = strtok(NULL, ","));) {
		len = resolve(next, port, &a);
		MUST(bind_more(c, &a, len));
	}
	free(list);
	return c;
}

struct conn *stack_connect(void) {
	struct conn *c = open_bound(opt.local_port);
	union address a;
	socklen_t len = resolve(opt.connect, opt.port, &a);
	if (CALL(connect, c, &a.any, len) < 0)
		die("connect: %s", strerror(errno));
	return c;
}

struct conn *stack_listen(void) {
	struct conn *c = open_bound(opt.port);
	MUST(CALL(listen, c, 4096));
	return c;
}

struct conn *stack_accept(struct conn *listener) {
	intptr_t socket = (intptr_t)CALL(accept, listener, NULL, NULL);
	if (socket <= 0)
		die("accept: %s", strerror(errno));
	return wrap((void *)socket);
}

bool stack_send(struct conn *c, const struct message *m) {
	struct sctp_sndinfo info = {.snd_sid = m->stream, .snd_ppid = htonl(m->ppid), .snd_flags = m->unordered ? SCTP_UNORDERED : 0};
	if (send_info(c, m, &info) != (ssize_t)m->len) {
		printf("event send failed: %s\n", strerror(errno));
		return false;
	}
	c->sent++;
	return true;
}

static void notice(struct conn *c, const void *buf) {
	union sctp_notification n;
	memcpy(&n, buf, sizeof n);
	if (n.sn_header.sn_type == SCTP_REMOTE_ERROR) {
		printf("event error from the far end\n");
	} else if (n.sn_header.sn_type == SCTP_PEER_ADDR_CHANGE) {
		union address a;
		char text[INET6_ADDRSTRLEN];
		memcpy(&a, (char *)&n + offsetof(struct sctp_paddr_change, spc_aaddr), sizeof a);
		inet_ntop(a.any.sa_family, a.any.sa_family == AF_INET ? (void *)&a.v4.sin_addr : &a.v6.sin6_addr, text, sizeof text);
		int s = n.sn_paddr_change.spc_state;
		printf("event path %s %s\n", strncmp(text, "::ffff:", 7) ? text : text + 7,
		       s == SCTP_ADDR_CONFIRMED || s == SCTP_ADDR_AVAILABLE ? "up" : s == SCTP_ADDR_UNREACHABLE ? "down" : "changed");
	} else if (n.sn_assoc_change.sac_state == SCTP_RESTART) {
		printf("event restart\n");
	} else if (n.sn_assoc_change.sac_state != SCTP_COMM_UP) {
		c->end = n.sn_assoc_change.sac_state == SCTP_SHUTDOWN_COMP ? "shutdown" : "abort";
	}
}

bool stack_recv(struct conn *c, struct message *m) {
	size_t have = 0;
	for (int idle = 0; !c->end;) {
		struct sctp_rcvinfo info;
		int flags;
		ssize_t n = recv_info(c, c->buf + have, 2 * MAX_MESSAGE - have, &info, &flags);
		if (n <= 0) {
			// Reading ends with the far end's SHUTDOWN, before the last notification.
			if (++idle > 10000)
				c->end = "unfinished";
			usleep(2000);
		} else if (flags & MSG_NOTIFICATION) {
			notice(c, c->buf + have);
		} else if ((have += n) > MAX_MESSAGE) {
			die("a message of more than %d bytes", MAX_MESSAGE);
		} else if (flags & MSG_EOR) {
			*m = (struct message){c->buf, have, info.rcv_sid, ntohl(info.rcv_ppid), info.rcv_flags & SCTP_UNORDERED};
			return true;
		}
	}
	return false;
}

void stack_shutdown(struct conn *c) { CALL(shutdown, c, SHUT_WR); }

void stack_close(struct conn *c) {
	CALL(close, c);
	free(c->buf);
	free(c);
}
