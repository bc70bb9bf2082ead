/* Does what its input says, with each buffer on the heap and no larger than it must be.
 *
 *   SIZE REPEAT WIDE TEMPLATES, then for each: ID COUNT, then for each field: PEN ID LENGTH
 *   then steps: FAILS TEMPLATE LENGTH OCTETS...
 *
 * Template -1 flushes. Each bit of FAILS, from the lowest, makes one send of that step fail. */

#include <stdio.h>
#include <stdlib.h>

#include "tinyipfix.h"

static long long next(void)
{
    long long number;

    return scanf("%lld", &number) == 1 ? number : -1;
}

static int transmit(void *context, const uint8_t *message, size_t length)
{
    long long *fails = context;
    int has_failed = *fails & 1;

    *fails >>= 1;
    if (!has_failed) {
        for (size_t n = 0; n < length; n++)
            printf("%02x", message[n]);
        printf("\n");
    }
    return has_failed;
}

int main(void)
{
    long long size = next(), repeat = next(), wide = next(), count = next(), fails;
    uint8_t *buffer = malloc(size);
    tinyipfix_exporter *exporter = malloc(sizeof *exporter);
    tinyipfix_template *templates = calloc(count, sizeof *templates);

    for (tinyipfix_template *each = templates; each < templates + count; each++) {
        tinyipfix_field *fields;

        each->id = next();
        each->count = next();
        each->fields = fields = calloc(each->count, sizeof *fields);
        for (int n = 0; n < each->count; n++) {
            fields[n].enterprise = next();
            fields[n].id = next();
            fields[n].length = next();
        }
    }
    tinyipfix_init(exporter, buffer, size, repeat, wide ? 16 : 8, transmit, &fails);
    while ((fails = next()) >= 0) {
        long long index = next(), length = next();
        uint8_t *record = malloc(length);

        for (int n = 0; n < length; n++)
            record[n] = next();
        printf("= %d\n", index < 0 ? tinyipfix_flush(exporter)
                                   : tinyipfix_add(exporter, templates + index, record, length));
        free(record);
    }
    while (count--)
        free((void *)templates[count].fields);
    free(templates);
    free(exporter);
    free(buffer);
    return 0;
}
