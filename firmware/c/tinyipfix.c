/* Section numbers are those of RFC 8272. */

#include "tinyipfix.h"

enum {
    MAX_MESSAGE = 1023,
    MAX_SET = 255,
    SHORT_HEADER = 3,
    SET_HEADER = 2,
    TEMPLATE_HEADER = 2,
    TEMPLATE_SET = 2,
    FIRST_DATA_SET = 128,
    /* The first octet of a message (6.1). By erratum 5959, Lookup 15 does not shift Ext. SetID. */
    E1 = 0x80,
    E2 = 0x40,
    LOOKUP_TEMPLATE = 1 << 2,
    LOOKUP_FIRST_DATA_SET = 2 << 2,
    LOOKUP_EXTENDED = 15 << 2
};

uint8_t *tinyipfix_put(uint8_t *at, uint32_t value, uint8_t length)
{
    uint8_t *end = at + length, *next = end;

    while (next != at) {
        *--next = (uint8_t)value;
        value >>= 8;
    }
    return end;
}

void tinyipfix_init(tinyipfix_exporter *exporter, uint8_t *buffer, size_t size, uint16_t repeat,
                    uint8_t sequence_bits, tinyipfix_send send, void *context)
{
    exporter->buffer = buffer;
    exporter->send = send;
    exporter->context = context;
    exporter->gathering = NULL;
    exporter->size = size < MAX_MESSAGE ? (uint16_t)size : (uint16_t)MAX_MESSAGE;
    exporter->sequence = 0;
    exporter->repeat = repeat;
    exporter->header = sequence_bits > 8 ? SHORT_HEADER + 1 : SHORT_HEADER;
}

/* Writes the header before the Sets that are in the buffer (6.1), and sends the message. */
static int send_message(tinyipfix_exporter *exporter, uint8_t set_id)
{
    uint8_t *buffer = exporter->buffer, *at = buffer + 2;
    uint8_t first = set_id == TEMPLATE_SET ? LOOKUP_TEMPLATE : LOOKUP_FIRST_DATA_SET;

    if (set_id > FIRST_DATA_SET)
        first = E1 | LOOKUP_EXTENDED;
    if (exporter->header > SHORT_HEADER) {
        first |= E2;
        *at++ = (uint8_t)(exporter->sequence >> 8);
    }
    *at++ = (uint8_t)exporter->sequence;
    if (first & E1)
        *at = set_id;
    buffer[0] = (uint8_t)(first | exporter->used >> 8);
    buffer[1] = (uint8_t)exporter->used;
    if (exporter->send(exporter->context, buffer, exporter->used) != 0)
        return TINYIPFIX_NOT_SENT;
    exporter->sequence++;
    return TINYIPFIX_OK;
}

/* 6.2 to 6.4. The buffer is free, and has room. */
static int send_template(tinyipfix_exporter *exporter, const tinyipfix_template *layout,
                         uint8_t set_length)
{
    const tinyipfix_field *field = layout->fields;
    uint8_t header = exporter->header, left = layout->count;
    uint8_t *at = exporter->buffer + header;

    *at++ = TEMPLATE_SET;
    *at++ = set_length;
    *at++ = layout->id;
    *at++ = left;
    for (; left; left--, field++) {
        uint32_t enterprise = field->enterprise;

        *at++ = (uint8_t)(field->id >> 8 | (enterprise ? 0x80 : 0));
        *at++ = (uint8_t)field->id;
        *at++ = 0;
        *at++ = field->length;
        if (enterprise)
            at = tinyipfix_put(at, enterprise, 4);
    }
    exporter->used = (uint16_t)(header + set_length);
    return send_message(exporter, TEMPLATE_SET);
}

int tinyipfix_flush(tinyipfix_exporter *exporter)
{
    tinyipfix_template *layout = exporter->gathering;

    if (layout) {
        exporter->room = 0; /* It may have arrived even if this fails, so nothing may join it. */
        if (send_message(exporter, layout->id) != TINYIPFIX_OK)
            return TINYIPFIX_NOT_SENT;
        exporter->gathering = NULL;
        if (exporter->repeat && layout->lasts_for)
            layout->lasts_for--;
    }
    return TINYIPFIX_OK;
}

/* 6.2 and 6.5. The frame has room for the record. */
static void append(tinyipfix_exporter *exporter, const uint8_t *record, uint8_t length)
{
    uint8_t *at = exporter->buffer + exporter->used, set_length = exporter->set_length, left;
    uint16_t room;

    if (!set_length) {
        *at = exporter->gathering->id;
        at += SET_HEADER;
        set_length = SET_HEADER;
    }
    for (left = length; left; left--)
        *at++ = *record++;
    set_length = (uint8_t)(set_length + length);
    at[1 - set_length] = set_length;
    exporter->used = (uint16_t)(at - exporter->buffer);

    room = (uint16_t)(exporter->size - exporter->used);
    if ((uint8_t)(set_length + length) < length) { /* past MAX_SET, so the next begins a new Set */
        set_length = 0;
        room = room < SET_HEADER ? 0 : (uint16_t)(room - SET_HEADER);
    }
    exporter->set_length = set_length;
    exporter->room = room < length ? 0 : length;
}

/* The length of the Template Set. It is 0 for what is invalid, and MAX_SET for what is too long. */
static uint8_t measure(const tinyipfix_template *layout, uint8_t length)
{
    const tinyipfix_field *field = layout->fields;
    uint8_t left = layout->count, set_length = SET_HEADER + TEMPLATE_HEADER;

    if (layout->id < FIRST_DATA_SET || !left)
        return 0;
    for (; left; left--, field++) {
        uint8_t specifier = field->enterprise ? 8 : 4;

        if (field->id > 0x7FFF || !field->length || field->length > length)
            return 0;
        length = (uint8_t)(length - field->length);
        set_length = (uint8_t)(set_length + specifier);
        if (set_length < specifier)
            return MAX_SET;
    }
    return length ? 0 : set_length;
}

int tinyipfix_add(tinyipfix_exporter *exporter, tinyipfix_template *layout, const uint8_t *record,
                  size_t length)
{
    uint8_t header = exporter->header, octets = (uint8_t)length, set_length;

    if (length > MAX_SET - SET_HEADER)
        return TINYIPFIX_TOO_LARGE;
    set_length = measure(layout, octets);
    if (!set_length)
        return TINYIPFIX_INVALID;
    if (set_length == MAX_SET || (uint16_t)(header + set_length) > exporter->size)
        return TINYIPFIX_TOO_LARGE;
    if (layout->id > FIRST_DATA_SET)
        header++;
    if ((uint16_t)(header + SET_HEADER + octets) > exporter->size)
        return TINYIPFIX_TOO_LARGE;

    if (exporter->gathering != layout || exporter->room != octets) {
        if (tinyipfix_flush(exporter) != TINYIPFIX_OK)
            return TINYIPFIX_NOT_SENT;
        if (!layout->lasts_for) { /* 8.2 */
            if (send_template(exporter, layout, set_length) != TINYIPFIX_OK)
                return TINYIPFIX_NOT_SENT;
            layout->lasts_for = exporter->repeat ? exporter->repeat : 1;
        }
        exporter->gathering = layout;
        exporter->used = header;
        exporter->set_length = 0;
    }
    append(exporter, record, octets);
    if (!exporter->room)
        tinyipfix_flush(exporter); /* If this fails, the next call tries again. */
    return TINYIPFIX_OK;
}
