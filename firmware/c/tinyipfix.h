/* The Exporting Process of TinyIPFIX (RFC 8272), in C99.
 *
 * It allocates nothing and has no global state. Do not call it for one exporter from two threads,
 * from an interrupt, or from inside its send function. */

#ifndef TINYIPFIX_H
#define TINYIPFIX_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TINYIPFIX_OK 0
/* An ID or a Field Length is not allowed, or the record does not fit its template. */
#define TINYIPFIX_INVALID (-1)
/* The template or one record is too large for a frame, or for a Set of 255 octets. */
#define TINYIPFIX_TOO_LARGE (-2)
/* The send function has failed. The next call sends the same message again. */
#define TINYIPFIX_NOT_SENT (-3)

typedef struct {
    uint32_t enterprise; /* 0 for one of IANA's elements */
    uint16_t id;         /* up to 32767 */
    uint8_t length;      /* in octets */
} tinyipfix_field;

/* It belongs to one exporter, which writes to it, and must live as long as that does. */
typedef struct {
    const tinyipfix_field *fields;
    uint8_t count;
    uint8_t id;        /* 128 to 255. The messages of 128 are one octet shorter. */
    uint16_t lasts_for; /* Start it at 0. Set it to 0 again to have the template sent soon. */
} tinyipfix_template;

/* Sends one message, and returns 0 if it has. The octets change after it has returned. */
typedef int (*tinyipfix_send)(void *context, const uint8_t *message, size_t length);

/* Its members are private. */
typedef struct {
    uint8_t *buffer;
    tinyipfix_send send;
    void *context;
    tinyipfix_template *gathering;
    uint16_t size, used, sequence, repeat;
    uint8_t header;
    uint8_t set_length; /* 0 if the next record begins a Set */
    uint8_t room;       /* for a record of this length, or 0 if the frame is full */
} tinyipfix_exporter;

/* No message is longer than `size`, the buffer's, or than 1023 octets. Each template is sent before
 * its first record, and again after `repeat` messages of its records; with 0, never again.
 * The Sequence Number counts messages, in 8 or 16 bits. */
void tinyipfix_init(tinyipfix_exporter *exporter, uint8_t *buffer, size_t size, uint16_t repeat,
                    uint8_t sequence_bits, tinyipfix_send send, void *context);

/* Gathers a record: its fields' values end to end, in network byte order. A message leaves when it
 * is full, or when a record of another template comes. The record is taken if, and only if, the
 * result is TINYIPFIX_OK. */
int tinyipfix_add(tinyipfix_exporter *exporter, tinyipfix_template *layout, const uint8_t *record,
                  size_t length);

/* Sends what has been gathered, if anything. */
int tinyipfix_flush(tinyipfix_exporter *exporter);

/* Writes the lowest octets of a value in network byte order, and returns where they end. */
uint8_t *tinyipfix_put(uint8_t *at, uint32_t value, uint8_t length);

#ifdef __cplusplus
}
#endif

#endif
