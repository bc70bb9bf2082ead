"""The files that list pre-shared keys, tokens and revoked certificates. No remark repeats a
secret."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

from mediator.notation.text import has_controls, text_encoding

_LONGEST_IDENTITY, _LONGEST_KEY, _SAFE_KEY = 128, 256, 16
_LONGEST_TOKEN, _SAFE_TOKEN = 4096, 20
_TOKEN = re.compile(r"[!-9;-~]+")
_LARGEST = 64 * 2**20
_COMMENT = re.compile(r"(?:^|\s)#.*")
_HEX = re.compile(r"(?:0[xX])?((?:[0-9a-fA-F]{2})+)")
_WITH_COLONS = re.compile(r"(?::[0-9a-fA-F]{2}){7}$")
_SERIAL = re.compile(r"(?:serial ?= ?|0x)?([0-9a-f]+(?::[0-9a-f]{2})*)", re.IGNORECASE)


def read_list(path: Path) -> str:
    """Raises OSError, which does not repeat a name that may be a key."""
    try:
        with path.open("rb") as file:
            octets = file.read(_LARGEST + 1)
    except OSError as error:
        if re.search(r":|[0-9a-fA-F]{16}", path.name):
            raise OSError(f"{error.strerror}; this takes the name of a file, not a key") from None
        raise OSError(f"{error.strerror}: {path}") from None
    if len(octets) > _LARGEST:
        raise OSError(f"{path} is larger than {_LARGEST >> 20} MiB")
    return octets.decode(text_encoding(octets), "replace").removesuffix("\x1a")


def read_tokens(path: Path) -> str:
    """Raises OSError, which does not repeat the path. Any text may be a token that was put there."""
    try:
        path.stat()
    except OSError as error:
        raise OSError(f"{error.strerror}; tokens_file takes the name of a file") from None
    return read_list(path)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.splitlines(), 1):
        if line := _COMMENT.sub("", line).strip():
            yield number, line


def parse_keys(text: str) -> tuple[dict[bytes, bytes], list[str]]:
    """Lines of IDENTITY:HEXKEY. One that makes no sense costs only its own meter."""
    keys: dict[bytes, bytes] = {}
    lines: dict[bytes, int] = {}
    remarks = []
    for number, line in _lines(text):
        name, _, digits = (part.strip() for part in line.rpartition(":"))
        found, identity = _HEX.fullmatch(digits), name.encode(errors="replace")
        if not (found and name and not has_controls(name) and "\ufffd" not in name):
            remarks.append(f"line {number} is left out: it must be IDENTITY:HEXKEY")
        elif len(digits) == 2 and _WITH_COLONS.search(name):
            remarks.append(f"line {number} is left out: write the key without colons")
        elif len(identity) > _LONGEST_IDENTITY or len(found[1]) > 2 * _LONGEST_KEY:
            most = f"{_LONGEST_IDENTITY} octets, and a key {_LONGEST_KEY}"
            remarks.append(f"line {number} is left out: an identity has at most {most}")
        else:
            if identity in keys:
                remarks.append(f"line {number} replaces line {lines[identity]}, of that identity")
            keys[identity], lines[identity] = bytes.fromhex(found[1]), number
    first: dict[bytes, int] = {}
    for identity, key in keys.items():
        number = lines[identity]
        if len(key) < _SAFE_KEY:
            remarks.append(f"line {number} has a key of under {_SAFE_KEY} octets, easy to guess")
        elif (other := first.setdefault(key, number)) != number:
            remarks.append(f"line {number} has the key of line {other}; each can pose as the other")
    return keys, remarks


def digest_of(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def parse_tokens(text: str) -> tuple[dict[bytes, str], list[str]]:
    """Return the name for the digest of each token, from lines of NAME:TOKEN.

    A line has only one colon, or else a part of a token could be taken for a name, and be logged.
    """
    firsts: dict[bytes, tuple[str, int]] = {}
    shared, remarks = set(), []
    for number, line in _lines(text):
        name, _, token = (part.strip() for part in line.partition(":"))
        if not (_TOKEN.fullmatch(token) and name and not has_controls(name)) or "\ufffd" in name:
            form = "NAME:TOKEN, with one colon, and a token in ASCII without spaces"
            remarks.append(f"line {number} is left out: it must be {form}")
        elif len(name.encode(errors="replace")) > _LONGEST_IDENTITY or len(token) > _LONGEST_TOKEN:
            most = f"{_LONGEST_IDENTITY} octets, and a token {_LONGEST_TOKEN}"
            remarks.append(f"line {number} is left out: a name has at most {most}")
        else:
            owner, first = firsts.setdefault(digest := digest_of(token), (name, number))
            if owner != name:
                shared.add(digest)
                remarks.append(f"lines {first} and {number} are left out: two names have one token")
            elif len(token) < _SAFE_TOKEN:
                short = f"under {_SAFE_TOKEN} characters"
                remarks.append(f"line {number} has a token of {short}, easy to guess")
    names = {digest: name for digest, (name, _) in firsts.items() if digest not in shared}
    if not names:
        remarks.append("it has no token, so every request is refused")
    return names, remarks


def parse_serials(text: str) -> tuple[frozenset[int], list[str]]:
    """One serial number a line, in hex, as `openssl x509 -serial` prints it."""
    serials, remarks = set(), []
    for number, line in _lines(text):
        if found := _SERIAL.fullmatch(line):
            serials.add(int(found[1].replace(":", ""), 16))
        else:
            remarks.append(f"line {number} revokes nothing: it must be a serial number in hex")
    return frozenset(serials), remarks
