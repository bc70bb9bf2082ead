"""The quick way through the core.

A meter sends nearly the same datagram all its life: only the Sequence Number and the records
change. Once one has been read in full, the next needs one `unpack` and two comparisons to prove
that reading it in full would come to the same result.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from mediator.model.template import Layout
from mediator.wire.tinyipfix.header import Header

Watch = Callable[[bytes], tuple[bytes, ...]]


class Shortcut(NamedTuple):
    unpack: Callable[[bytes], tuple[Any, ...]]
    """To first two octets, sequence, framing and records. Raises if the length differs."""
    lead: int
    framing: bytes
    """Ext. SetID and Set Header, as far as the message has them."""
    mask: int
    template_id: int
    layout: Layout
    watch: Watch | None
    """From records to their node IDs, for a sender may turn out to be several motes."""


def shortcut_for(
    message: bytes,
    header: Header,
    start: int,
    template_id: int,
    layout: Layout,
    watch: Watch | None,
) -> Shortcut:
    """For a message that holds only whole records from `start` on."""
    wide = header.modulus > 256
    return _shared(
        message[:2], wide, message[3 + wide : start], template_id, layout, len(message), watch
    )


@lru_cache(maxsize=1024)
def _shared(
    lead: bytes,
    wide: bool,
    framing: bytes,
    template_id: int,
    layout: Layout,
    length: int,
    watch: Watch | None,
) -> Shortcut:
    records = length - 3 - wide - len(framing)
    unpack = struct.Struct(f"!H{'H' if wide else 'B'}{len(framing)}s{records}s").unpack
    mask = 0xFFFF if wide else 0xFF
    return Shortcut(unpack, int.from_bytes(lead), framing, mask, template_id, layout, watch)
