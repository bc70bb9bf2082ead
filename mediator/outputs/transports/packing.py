"""Compressing the body of a request."""

import gzip
from collections.abc import Callable

_XZ_WINDOW = 2**20
"""No body is larger. The usual window would take 90 MB to compress with, where this takes 12."""


def _gzip(body: bytes) -> bytes:
    return gzip.compress(body, mtime=0)


def _xz(body: bytes) -> bytes:
    import lzma  # noqa: PLC0415

    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": _XZ_WINDOW, "pb": 0}]
    return lzma.compress(body, check=lzma.CHECK_CRC32, filters=filters)


PACKERS: dict[str, Callable[[bytes], bytes]] = {"gzip": _gzip, "xz": _xz}
"""Each is under its name in Content-Encoding. They let other threads run meanwhile."""
