"""A file of SenML packs, in JSON or CBOR, as resolved records.

Packs are read a record at a time, since one pack may be the whole of a large file.
"""

import io
import json
import re
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import AnyStr

import cbor2

from mediator.captures.files import Problem, Window, wrong_encoding
from mediator.wire import senml
from mediator.wire.errors import MalformedError

_NOT_SPACE, _NEXT_JSON = re.compile(r"\S"), re.compile(r"[\n\0]\[\s{0,200}\{")
_SELF_DESCRIBED = b"\xd9\xd9\xf7"
_ARRAY, _MAP = rb"(?:[\x81-\x97\x9f]|\x98.|\x99..|\x9a....)", rb"[\xa1-\xb7\xbf]"
_CBOR_START = re.compile(b"(?:%s)?%s(?=%s)" % (_SELF_DESCRIBED, _ARRAY, _MAP), re.DOTALL)
_NEXT_CBOR = re.compile(_ARRAY + _MAP + rb"[\x00\x21][\x60-\x79]", re.DOTALL)
"""A pack whose first label is a name or a base name."""
_OUR_CBOR = re.compile(senml.CBOR_PACK.pattern + rb"[!-~]+:\x22[\xfb\x1a]", re.DOTALL)
"""As we write it: a base name, and then a base time."""
_RECORD_SIZES = (2**12, 2**16, 2**22)
"""How far ahead the end of a record is looked for, at each try."""
_WITHHELD = 1000
"""Records of a pack that wait for its end, so that it can be refused whole."""
_JSON = json.JSONDecoder()


class _DamageError(Exception):
    """The window stays at the start of what could not be read."""


def is_json_pack(start: str, is_text: bool) -> bool:
    """If the start is damaged, several packs as we write them tell."""
    is_pack = re.match(r"\s*\[\s*([{\]]|$)" if is_text else r'\s*\[\s*\{\s*"', start)
    return bool(is_pack) or start.count('}]\n[{"bn":') >= 2


def is_cbor_pack(start: bytes) -> bool:
    """The first two octets could be a TinyIPFIX header as well, so the first record has to tell."""
    if _NEXT_CBOR.match(start) or len(_OUR_CBOR.findall(start)) >= 3:
        return True
    if not (head := _CBOR_START.match(start)):
        return False
    try:
        record, _ = _cbor_record(start, head.end())
        senml.Resolver(0, any_name=True).resolve(record)
    except ValueError:
        return False
    except MalformedError as error:
        return error.reason == "unknown_senml_feature"
    return senml.has_labels(record)


def read_json(file: Window[str]) -> Iterator[senml.Record | Problem]:
    number = 0
    while file.skip_to(_NOT_SPACE):
        number += 1
        try:
            yield from _resolved(f"pack {number}", _json_records(file), any_name=False)
        except _DamageError as error:
            yield _skip_damage(file, _NEXT_JSON, f"pack {number}", error)
            file.take(1)


def read_cbor(parts: Iterable[Window[bytes]]) -> Iterator[senml.Record | Problem]:
    """RIOT names records after its devices, such as `LED(red)`, so any name is taken."""
    number, is_told = 0, False
    for file in parts:
        while file.fill(1):
            place = f"pack {(number := number + 1)}"
            try:
                for each in _resolved(place, _cbor_records(file), any_name=True):
                    if not (is_told or isinstance(each, Problem) or senml.is_name(each["n"])):
                        is_told = True
                        cause = (
                            f"names such as {each['n']!r} are read, though RFC 8428 forbids them"
                        )
                        yield Problem(place, cause, fails=False)
                    yield each
            except _DamageError as error:
                yield _skip_damage(file, _NEXT_CBOR, place, error)


def cbor_parts(lines: Iterable[bytes]) -> Iterator[Window[bytes]]:
    """Cut where a line starts a pack, so that one that is cut short takes nothing from the next."""
    packs = 0

    def pack_of(line: bytes) -> int:
        nonlocal packs
        packs += bool(_NEXT_CBOR.match(line))
        return packs

    return (Window(group, b"") for _, group in groupby(lines, pack_of))


def _skip_damage(
    file: Window[AnyStr], following: re.Pattern[AnyStr], place: str, error: _DamageError
) -> Problem:
    at = file.position
    file.skip_to(following)
    unit = "octets" if isinstance(file.buffer, bytes) else "characters"
    skipped = f"; {file.position - at} {unit} were skipped" if file.position > at else ""
    return Problem(place, f"it is damaged: {error}{skipped}")


def _resolved(
    place: str, records: Iterator[senml.Record | MalformedError], *, any_name: bool
) -> Iterator[senml.Record | Problem]:
    resolver = senml.Resolver(round(time.time(), 3), any_name=any_name)
    withheld: list[senml.Record] = []
    given = 0
    try:
        for record in records:
            if isinstance(record, MalformedError):
                raise record
            withheld += filter(None, [resolver.resolve(record)])
            if len(withheld) > _WITHHELD or given:
                yield from withheld
                given, withheld = given + len(withheld), []
        yield from withheld
    except MalformedError as error:
        yield Problem(
            place, f"{error}; only its first {given} records were read" if given else error
        )
        for _ in records:
            pass


def _next_record(
    file: Window[AnyStr], parse: Callable[[AnyStr, int], tuple[senml.Record, int]]
) -> tuple[senml.Record, AnyStr]:
    """With what it was read from."""
    for size in _RECORD_SIZES:
        has_more = file.fill(size)
        try:
            record, end = parse(file.buffer, file.at)
        except ValueError as error:
            cause = error
            if not has_more:
                break
        else:
            return record, file.take(end - file.at)
    raise _DamageError(cause)


def _json_records(file: Window[str]) -> Iterator[senml.Record | MalformedError]:
    def follows(mark: str) -> bool:
        """Space is passed only if the mark follows: the next pack is found by its line's start."""
        ahead = file.peek(1)
        for size in _RECORD_SIZES if ahead.isspace() else ():
            if (ahead := file.peek(size)).strip():
                break
        if is_next := ahead.lstrip().startswith(mark):
            file.take(ahead.index(mark) + (mark != "{"))
        return is_next

    if not follows("["):
        raise _DamageError(wrong_encoding(file.peek(1)) or "a SenML pack is an array of objects")
    if follows("]"):
        return
    while follows("{"):
        record, text = _next_record(file, _json_record)
        cause = wrong_encoding(text)
        yield MalformedError("wrong_encoding", cause) if cause else record
        if follows("]"):
            return
        if not follows(","):
            raise _DamageError("a comma or its end is missing")
    raise _DamageError("a SenML pack is an array of objects")


def _json_record(text: str, at: int) -> tuple[senml.Record, int]:
    try:
        return _JSON.raw_decode(text, at)
    except json.JSONDecodeError as error:
        near = text[error.pos : error.pos + 20]
        found = f"{error.msg.removesuffix(' at')} at {near!r}" if near else "it is cut short"
        raise ValueError(wrong_encoding(near) or found) from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _cbor_records(file: Window[bytes]) -> Iterator[senml.Record]:
    if file.peek(3) == _SELF_DESCRIBED:
        file.take(3)
    head = int.from_bytes(file.take(1)) - 0x80
    if not (0 <= head <= 27 or head == 31):
        raise _DamageError("it is no array")
    if head == 31:  # of indefinite length, as RIOT writes it
        while file.peek(1) != b"\xff":
            yield _next_record(file, _cbor_record)[0]
        file.take(1)
        return
    for _ in range(head if head < 24 else int.from_bytes(file.take(2 ** (head - 24)))):
        yield _next_record(file, _cbor_record)[0]


def _cbor_record(octets: bytes, at: int) -> tuple[senml.Record, int]:
    file = io.BytesIO(octets)
    file.seek(at)
    try:
        item = cbor2.CBORDecoder(file).decode()
    except (RecursionError, ArithmeticError, TypeError, cbor2.CBORDecodeError) as error:
        raise ValueError(error) from None
    if not isinstance(item, dict):
        raise ValueError("a record is no map")
    if (inside := _NEXT_CBOR.search(octets, at, file.tell())) and any(
        isinstance(each, list | tuple) for each in (*item, *item.values())
    ):
        raise ValueError(f"it is cut short after {inside.start() - at} octets of a record")
    return senml.from_cbor(item), file.tell()
