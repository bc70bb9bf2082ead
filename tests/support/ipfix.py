"""A strict IPFIX collector, written from RFC 7011. It asserts all that an exporter must keep to."""

import struct
from collections import Counter
from typing import NamedTuple


class Record(NamedTuple):
    domain: int
    template: int
    fields: tuple
    octets: bytes
    sequence: int
    values: tuple

    @property
    def number(self):
        return int.from_bytes(self.values[0])


class Session:
    def __init__(self, udp=False, check_sequence=True, refreshes=False):
        self.udp, self.check_sequence, self.refreshes = udp, check_sequence, refreshes
        self.templates, self.expected = {}, Counter()
        self.records, self.options, self.events, self.messages = [], [], [], []
        self.gap = 0
        """Records that the Sequence Numbers say are missing."""
        self.rest = b""

    def feed(self, octets):
        buffer, at = self.rest + octets, 0
        while len(buffer) - at >= 16 and at + (
            length := int.from_bytes(buffer[at + 2 : at + 4])
        ) <= len(buffer):
            self.read(buffer[at : at + length])
            at += length
        self.rest = buffer[at:]
        return self

    def read(self, message):
        version, length, _, sequence, domain = struct.unpack_from("!HHIII", message)
        assert (version, length) == (10, len(message)) and length > 16 and domain
        self.messages.append(message)
        self.gap += (sequence - self.expected[domain]) % 2**32
        assert not (self.check_sequence and self.gap), "a Sequence Number is wrong"
        before, at = len(self.records) + len(self.options), 16
        while at < length:
            set_id, size = struct.unpack_from("!HH", message, at)
            assert 4 < size <= length - at
            content = message[at + 4 : at + size]
            if set_id in (2, 3):
                self._templates(domain, content, set_id == 3)
            else:
                self._data(domain, set_id, content, sequence)
            at += size
        self.expected[domain] = (sequence + len(self.records) + len(self.options) - before) % 2**32

    def _templates(self, domain, content, is_options):
        at = 0
        while at < len(content):
            template, count = struct.unpack_from("!HH", content, at)
            assert template >= 256
            if count == 0:
                assert not self.udp, "a withdrawal over UDP"
                del self.templates[domain, template]
                self.events.append(("withdrawal", template))
                at += 4
                continue
            at += 6 if is_options else 4
            fields = []
            for _ in range(count):
                number, length = struct.unpack_from("!HH", content, at)
                pen = struct.unpack_from("!I", content, at + 4)[0] if number >> 15 else 0
                fields.append((pen, number & 0x7FFF, length))
                at += 8 if number >> 15 else 4
                is_text = (pen, number) == (0, 300) or number & 0x7FFF in (8272, 8274, 8275, 8276)
                assert length and (is_options or is_text or length != 65535)
            before = self.templates.get((domain, template))
            is_repeat = self.refreshes and before == (is_options, tuple(fields))
            assert self.udp or before is None or is_repeat, "a template sent twice"
            self.templates[domain, template] = is_options, tuple(fields)
            self.events.append(("options template" if is_options else "template", template))

    def _data(self, domain, template, content, sequence):
        is_options, fields = self.templates[domain, template]
        at = 0
        while at < len(content):
            start, values = at, []
            for _, _, declared in fields:
                length = declared
                if declared == 65535:
                    length, at = content[at], at + 1
                    if length == 255:
                        length, at = int.from_bytes(content[at : at + 2]), at + 2
                values.append(content[at : at + length])
                at += length
            assert at <= len(content)
            record = Record(domain, template, fields, content[start:at], sequence, tuple(values))
            (self.options if is_options else self.records).append(record)
        self.events.append(("options" if is_options else "data", template))

    def addresses(self):
        return {r.domain: r.values[1] for r in self.options if r.fields[0][1] == 149}
