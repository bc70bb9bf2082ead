"""As driver.c, for MicroPython and CPython."""

import sys
from binascii import hexlify

from tinyipfix import Exporter, Template, TooLargeError


def add(exporter, template, record):
    template, values = template or Template(0, ()), {}
    for name, _, _, length, _ in template.fields:
        values[name], record = record[:length], record[length:]
    if record:
        values["more"] = record
    exporter.add(template, values)


def drive(text, say):
    numbers, fails = iter([int(word) for word in text.split()]), 0

    def take(count):
        return [next(numbers) for _ in range(count)]

    def transmit(message):
        nonlocal fails
        has_failed, fails = fails & 1, fails >> 1
        if has_failed:
            raise OSError
        say(hexlify(message).decode())

    size, repeat, wide, count = take(4)
    exporter, templates = Exporter(transmit, size, repeat, 8 + 8 * wide), []
    for _ in range(count):
        number, count = take(2)
        fields = [tuple([str(n)] + take(3) + ["octets"]) for n in range(count)]  # noqa: RUF005
        try:
            templates.append(Template(number, fields))
        except ValueError:
            templates.append(None)
    for fails in numbers:  # noqa: B007
        index, length = take(2)
        try:
            exporter.flush() if index < 0 else add(exporter, templates[index], bytes(take(length)))
            say("= 0")
        except (OSError, ValueError) as error:
            say("= " + {OSError: "-3", TooLargeError: "-2", ValueError: "-1"}[type(error)])


if __name__ == "__main__":
    drive(sys.stdin.read(), print)
