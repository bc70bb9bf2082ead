"""Compressing the body of a request, or a part of a file."""

import gzip
from collections.abc import Callable
from pathlib import PurePath

_LEAST_XZ_WINDOW, _XZ_WINDOW = 2**12, 2**20
"""No body is larger. The usual window would take 90 MB to compress with, where this takes 12."""
_BY_SUFFIX = {".gz": "gzip", ".xz": "xz"}
_NEVER_WRITTEN = (
    ".7z .br .bz .bz2 .bzip2 .gzip .lz .lz4 .lzma .lzo .rar .tar .tgz .txz .z .zip .zst .zstd"
)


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


def false_suffix(path: str) -> str | None:
    """Return a suffix of a file's name that promises a compression or an archive which it does not get."""
    name = PurePath(path)
    suffix = PurePath(name.stem).suffix if packing_of(name) else name.suffix
    return suffix if suffix.lower() in (*_BY_SUFFIX, *_NEVER_WRITTEN.split()) else None
