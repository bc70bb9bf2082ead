/* The same readings on any machine. Each message becomes a line of hex. See also mote.py. */

#include "probe.h"

#if defined(__AVR__)
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

static void say(char letter)
{
    UCSR0B = 1 << TXEN0;
    while (!(UCSR0A & 1 << UDRE0))
        ;
    UDR0 = (uint8_t)letter;
}

static void halt(void)
{
    cli(); /* simavr ends at a sleep from which nothing can wake */
    sleep_mode();
}
#else
static void semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void say(char letter) { semihost(3, &letter); }
static void halt(void) { semihost(0x18, (void *)0x20026); }

int main(void);
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    int (*reset)(void);
} vectors = {0x20004000, main};
#endif

static int transmit(void *context, const uint8_t *message, size_t length)
{
    (void)context;
    say('<');
    for (; length; length--, message++) {
        say("0123456789abcdef"[*message >> 4]);
        say("0123456789abcdef"[*message & 15]);
    }
    say('>');
    say('\n');
    return 0;
}

static const probe_383_record rare = {0xFEDCBA987654, 1.5f, 0, "ab\0c", -8388608, {192, 0, 2, 7}};
static const probe_383_record too_much = {0x1000000000000, 0, 0, "", 0, {0}};
static const probe_257_record too_warm = {.temperature = 128, .adc = 0};

static int run(void)
{
    uint8_t frame[52];
    tinyipfix_exporter exporter;
    tinyipfix_template small = PROBE_TEMPLATE, narrow = PROBE_257_TEMPLATE;
    tinyipfix_template large = PROBE_383_TEMPLATE;
    probe_record record;

    tinyipfix_init(&exporter, frame, PROBE_LEAST_SIZE, 2, 8, transmit, NULL);
    for (record.temperature = -2; record.temperature < 9; record.temperature++)
        if (probe_add(&exporter, &small, &record))
            return 1;
    if (probe_383_add(&exporter, &large, &rare) != TINYIPFIX_TOO_LARGE || tinyipfix_flush(&exporter))
        return 1;

    tinyipfix_init(&exporter, frame, sizeof frame, 0, 16, transmit, NULL);
    if (probe_383_add(&exporter, &large, &too_much) != TINYIPFIX_INVALID)
        return 1;
    if (probe_257_add(&exporter, &narrow, &too_warm) != TINYIPFIX_INVALID)
        return 1;
    if (probe_add(&exporter, &narrow, &record) != TINYIPFIX_INVALID) /* which is as long */
        return 1;
    return probe_383_add(&exporter, &large, &rare) || tinyipfix_flush(&exporter);
}

int main(void)
{
    if (run() == 0)
        transmit(NULL, NULL, 0);
    halt();
    return 0;
}
