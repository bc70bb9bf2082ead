"""IPFIX messages written out from RFC 7011."""

import struct

from tests.support.messages import specifiers

EXPORT_TIME = 1_800_000_000
NUMBER = ((32473, 1, 4),)


def ipfix(*sets, sequence=0, domain=7):
    body = b"".join(sets)
    return struct.pack("!HHIII", 10, 16 + len(body), EXPORT_TIME, sequence, domain) + body


def data_set(content, set_id=256):
    return struct.pack("!HH", set_id, 4 + len(content)) + content


def numbers(*values, set_id=256):
    return data_set(b"".join(each.to_bytes(4) for each in values), set_id)


def template_set(fields=NUMBER, template_id=256, scopes=0):
    head = struct.pack("!HH", template_id, len(fields)) + scopes.to_bytes(2) * bool(scopes)
    return data_set(head + specifiers(fields), 3 if scopes else 2)


def withdrawal(template_id=256, set_id=2):
    return data_set(struct.pack("!HH", template_id, 0), set_id)
