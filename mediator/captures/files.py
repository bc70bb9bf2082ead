"""A file's octets or text, and what can be wrong with it."""

import mmap
import sys
import zlib
from pathlib import Path
from typing import NamedTuple, cast

from mediator.captures import pcap
from mediator.notation.text import EncodingError, decode_text, text_encoding

_LARGEST_UNZIPPED = 2**30


class Problem(NamedTuple):
    place: str
    cause: object


def read_file(path: Path) -> bytes:
    """A large file is mapped, not read; it is only ever sliced. Raises OSError."""
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read()
        else:
            with path.open("rb") as file:
                if path.stat().st_size > 2**20 and pcap.is_capture(file.peek(12)):
                    return cast(bytes, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
                data = file.read()
        if data[:3] == b"\x1f\x8b\x08":
            data = zlib.decompressobj(31).decompress(data, _LARGEST_UNZIPPED)
    except (OSError, zlib.error) as error:
        raise OSError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    if not data:
        raise OSError(f"{path} is empty")
    return data


def as_text(data: bytes) -> str | None:
    """None for a binary file. Stray octets, as in an old code page's comments, do no harm."""
    start = data[:4096].decode(text_encoding(data), "replace")
    if sum(not (c.isprintable() or c.isspace()) or c == "\ufffd" for c in start) > len(start) // 16:
        return None
    try:
        return decode_text(data)
    except EncodingError:
        return decode_text(data.decode(text_encoding(data), "replace").encode())
