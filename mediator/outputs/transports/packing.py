"""Compressing the body of a request, or a part of a file."""

import gzip
from collections.abc import Callable
from pathlib import PurePath

_LEAST_XZ_WINDOW, _XZ_WINDOW = 2**12, 2**20
"""No body is larger. The usual window would take 90 MB to compress with, where this takes 12."""
_BY_SUFFIX = {".gz": "gzip", ".xz": "xz"}


def _gzip(body: bytes) -> bytes:
    return gzip.compress(body, mtime=0)


def _xz(body: bytes) -> bytes:
    import lzma  # noqa: PLC0415

    window = min(max(len(body), _LEAST_XZ_WINDOW), _XZ_WINDOW)
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": window, "pb": 0}]
    return lzma.compress(body, check=lzma.CHECK_CRC32, filters=filters)


PACKERS: dict[str, Callable[[bytes], bytes]] = {"gzip": _gzip, "xz": _xz}
"""Each is under its name in Content-Encoding. They let other threads run meanwhile."""


def packing_of(path: str | PurePath) -> str | None:
    """Return which of `PACKERS` a file's name promises, if any."""
    return _BY_SUFFIX.get(PurePath(path).suffix.lower())
