/* A meter on Linux that sends three records to the daemon on this machine. On a mote, `transmit`
 * hands the message to the radio's UDP stack instead. room.h comes from `elements --for c`. */

#define _POSIX_C_SOURCE 200112L
#include <arpa/inet.h>
#include <stdio.h>
#include <sys/socket.h>

#include "room.h"

static int transmit(void *context, const uint8_t *message, size_t length)
{
    return send(*(int *)context, message, length, 0) < 0;
}

int main(void)
{
    struct sockaddr_in gateway = {.sin_family = AF_INET, .sin_port = htons(4739)};
    int udp = socket(AF_INET, SOCK_DGRAM, 0), result = TINYIPFIX_OK;
    uint8_t frame[64];
    tinyipfix_exporter exporter;
    tinyipfix_template room = ROOM_TEMPLATE;

    gateway.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    if (connect(udp, (struct sockaddr *)&gateway, sizeof gateway) != 0) {
        perror("connect");
        return 1;
    }
    tinyipfix_init(&exporter, frame, sizeof frame, 10, 8, transmit, &udp);
    for (int16_t step = 0; step < 3 && result == TINYIPFIX_OK; step++) {
        room_record record = {.temperature = (int16_t)(2150 + step), .humidity = 91};

        result = room_add(&exporter, &room, &record);
    }
    if (result == TINYIPFIX_OK)
        result = tinyipfix_flush(&exporter);
    if (result != TINYIPFIX_OK)
        fprintf(stderr, "error %d; see tinyipfix.h. Does the daemon run?\n", result);
    return result != TINYIPFIX_OK;
}
