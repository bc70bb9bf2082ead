"""Undoing a body's Content-Encoding, within bounds on its size, on memory and on time."""

import lzma
import zlib
from collections.abc import Callable
from typing import Any

from mediator.wire.errors import MalformedError

TOO_LARGE = "body_too_large"

_XZ_MEMORY = 20 * 2**20
"""The default preset of xz needs 9 MiB to unpack, `xz -7` needs 17, and `xz -8` needs 33."""
_STEP = 8192
"""A decoder copies what follows the end of its stream. If it were given the whole body at once, a
body of many short streams would take quadratic time."""

DECODERS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY),
}


def unpack(packed: bytes | bytearray, encoding: str, most: int) -> bytes:
    """Return the content of one or more streams, as `gzip -d` or `xz -d` would.

    Raises MalformedError, whose reason is TOO_LARGE if there would be more than `most` octets.
    """
    try:
        return _unpack(packed, encoding, most)
    except (zlib.error, lzma.LZMAError) as error:
        if "Memory usage limit" in str(error):
            cause = f"it needs over {_XZ_MEMORY >> 20} MiB to unpack; use xz's default preset"
            raise MalformedError(TOO_LARGE, cause) from None
        detail = str(error).rpartition(": ")[2].lower()
        raise MalformedError("bad_packing", f"the {encoding} is damaged: {detail}") from None


def _unpack(packed: bytes | bytearray, encoding: str, most: int) -> bytes:
    content, decoder = bytearray(), DECODERS[encoding]()
    for at in range(0, len(packed), _STEP):
        octets = packed[at : at + _STEP]
        while octets:
            if decoder.eof:
                if not (octets := octets.lstrip(b"\0")):  # Zeros may pad a stream.
                    break
                decoder = DECODERS[encoding]()
            content += decoder.decompress(octets, most + 1 - len(content))
            if len(content) > most:
                raise MalformedError(TOO_LARGE, f"it unpacks to more than max_body, {most} octets")
            octets = decoder.unused_data
    if not decoder.eof:
        raise MalformedError("bad_packing", f"the {encoding} is cut short")
    return bytes(content)
