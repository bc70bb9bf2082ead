/* A collector on loopback that only counts, so that it takes little from what is measured.
 *
 *   sink tcp|udp|lines|datagrams PORT COUNT_FILE
 *
 * tcp and udp count the distinct records of meter-load in IPFIX; lines counts JSON lines over
 * TCP; datagrams only receives, which is the baseline. The count is the file's first 8 octets.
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

enum { BATCH = 256, RECORD = 12, MOST_RECORDS = 1 << 30 };

static volatile uint64_t *count;
static unsigned char seen[MOST_RECORDS / 8];

static unsigned get16(const unsigned char *at) { return at[0] << 8 | at[1]; }

static void read_message(const unsigned char *message) {
    const unsigned char *set = message + 16, *end = message + get16(message + 2);
    for (; set + 4 <= end && get16(set + 2) >= 4; set += get16(set + 2)) {
        if (get16(set) != 256) continue;
        for (const unsigned char *at = set + 4; at + RECORD <= set + get16(set + 2); at += RECORD) {
            uint32_t number = (get16(at) << 16 | get16(at + 2)) % MOST_RECORDS;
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
    if (argc != 4) return fputs("usage: sink tcp|udp|lines|datagrams PORT COUNT_FILE\n", stderr), 2;
    int lines = !strcmp(argv[1], "lines"), stream = lines || !strcmp(argv[1], "tcp"), on = 1;
    int sock = socket(AF_INET, stream ? SOCK_STREAM : SOCK_DGRAM, 0);
    struct sockaddr_in own = {AF_INET, htons(atoi(argv[2])), {htonl(INADDR_LOOPBACK)}};
    count = mmap(NULL, 8, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[3], O_RDWR), 0);
    setsockopt(sock, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (count == MAP_FAILED || bind(sock, (struct sockaddr *)&own, sizeof own)) return perror("sink"), 1;
    if (stream) listen(sock, 8);
    puts("ready"), fflush(stdout);
    if (!stream) serve_datagrams(sock, !strcmp(argv[1], "udp"));
    while (stream) serve_stream(accept(sock, NULL, NULL), lines);
}
