/* A collector on loopback that only counts, so that it takes little from what is measured.
 *
 *   sink tcp|sctp|udp|stdin ipfix|lines|datagrams 4|6 PORT COUNT_FILE
 *
 * In IPFIX it counts distinct records, told apart by their first enterprise field of four octets.
 * Counting datagrams is only receiving, which is the baseline. The count is the file's first 8 octets.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { BATCH = 256, TEMPLATE_SET = 2, MOST_RECORDS = 1 << 30 };

static volatile uint64_t *count;
static unsigned char seen[MOST_RECORDS / 8];
static struct layout { unsigned length, number_at; } layouts[1 << 16];

static unsigned get16(const unsigned char *at) { return at[0] << 8 | at[1]; }

/* Only fields of fixed length. All meters are alike, so domains need not be told apart. */
static void read_templates(const unsigned char *at, const unsigned char *end) {
    while (at + 4 <= end) {
        unsigned id = get16(at), fields = get16(at + 2), length = 0;
        int number_at = -1;
        for (at += 4; fields-- && at + 4 <= end; at += at[0] & 0x80 ? 8 : 4) {
            if (number_at < 0 && at[0] & 0x80 && get16(at + 2) == 4) number_at = length;
            length += get16(at + 2);
        }
        if (number_at >= 0) layouts[id] = (struct layout){length, number_at};
    }
}

static void read_message(const unsigned char *message) {
    const unsigned char *set = message + 16, *end = message + get16(message + 2);
    for (; set + 4 <= end && get16(set + 2) >= 4; set += get16(set + 2)) {
        const unsigned char *at = set + 4, *set_end = set + get16(set + 2);
        struct layout layout = layouts[get16(set)];
        if (get16(set) == TEMPLATE_SET) read_templates(at, set_end);
        for (; layout.length && at + layout.length <= set_end; at += layout.length) {
            const unsigned char *field = at + layout.number_at;
            uint32_t number = (get16(field) << 16 | get16(field + 2)) % MOST_RECORDS;
            *count += !(seen[number / 8] >> number % 8 & 1);
            seen[number / 8] |= 1 << number % 8;
        }
    }
}

static void serve_datagrams(int sock, int parse) {
    static unsigned char payload[BATCH][2048];
    static struct mmsghdr messages[BATCH];
    static struct iovec parts[BATCH];
    int size = 16 << 20;
    if (setsockopt(sock, SOL_SOCKET, SO_RCVBUFFORCE, &size, sizeof size))
        setsockopt(sock, SOL_SOCKET, SO_RCVBUF, &size, sizeof size);
    for (int i = 0; i < BATCH; i++) {
        parts[i] = (struct iovec){payload[i], sizeof payload[i]};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
    }
    for (int got; (got = recvmmsg(sock, messages, BATCH, MSG_WAITFORONE, NULL)) >= 0;) {
        if (!parse) *count += got;
        for (int i = 0; parse && i < got; i++) read_message(payload[i]);
    }
}

static void serve_stream(int peer, int lines) {
    static unsigned char buffer[1 << 20];
    size_t have = 0;
    for (ssize_t got; (got = read(peer, buffer + have, sizeof buffer - have)) > 0;) {
        size_t at = 0;
        have += got;
        for (; lines && at < have; at++) *count += buffer[at] == '\n';
        for (; have - at >= 16 && have - at >= get16(buffer + at + 2); at += get16(buffer + at + 2))
            read_message(buffer + at);
        memmove(buffer, buffer + at, have -= at);
    }
    close(peer);
}

int main(int argc, char **argv) {
    if (argc != 6) {
        fputs("usage: sink tcp|sctp|udp|stdin ipfix|lines|datagrams 4|6 PORT COUNT_FILE\n", stderr);
        return 2;
    }
    int lines = !strcmp(argv[2], "lines"), stream = strcmp(argv[1], "udp"), port = htons(atoi(argv[4])), on = 1;
    count = mmap(NULL, 8, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[5], O_RDWR), 0);
    if (count == MAP_FAILED) return perror(argv[5]), 1;
    if (!strcmp(argv[1], "stdin")) return puts("ready"), fflush(stdout), serve_stream(0, lines), 0;
    union { struct sockaddr any; struct sockaddr_in four; struct sockaddr_in6 six; } own;
    if (!strcmp(argv[3], "6")) own.six = (struct sockaddr_in6){AF_INET6, port, 0, IN6ADDR_LOOPBACK_INIT};
    else own.four = (struct sockaddr_in){AF_INET, port, {htonl(INADDR_LOOPBACK)}};
    int protocol = strcmp(argv[1], "sctp") ? 0 : IPPROTO_SCTP;
    int sock = socket(own.any.sa_family, stream ? SOCK_STREAM : SOCK_DGRAM, protocol);
    setsockopt(sock, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(sock, &own.any, sizeof own)) return perror("sink"), 1;
    if (stream) listen(sock, 8);
    puts("ready"), fflush(stdout);
    if (!stream) serve_datagrams(sock, strcmp(argv[2], "datagrams"));
    while (stream) serve_stream(accept(sock, NULL, NULL), lines);
}
