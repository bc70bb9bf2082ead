"""Values to the store's rows and back.

A journal row is complete in itself: it names its meters and holds its layouts. So nothing that
happens to a meter later can change a backlog, and a damaged row costs only itself.
"""

import json
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

from mediator.model.derived import Carries
from mediator.model.identity import Identity, parse_lines
from mediator.model.state import (
    EVEN,
    Batch,
    DataSet,
    Entry,
    Gap,
    HeldMessage,
    MeterState,
    Rhythm,
    as_data_sets,
)
from mediator.model.template import Layout, Templates
from mediator.store.errors import DamageError

ROW_OVERHEAD = 40

_COUNTS = struct.Struct("<III")  # Data Sets, layouts, octets of meter keys
_SINGLE = struct.Struct("<IIIIIHHI")
_COLUMNS = struct.Struct("<qqqq")
_METER_NUMBERS = struct.Struct("<12q")
_COUNTER_STARTED = 1
_CARRIES_FOLLOW, _ORIGINS_FOLLOW = b"\xff" * 4, b"\xfe" + b"\xff" * 3
_ORIGIN = struct.Struct("<Iqq")  # Data Sets, time, number of the first record
_key = attrgetter("key")
_struct = lru_cache(maxsize=32)(struct.Struct)


class Row(NamedTuple):
    until: int
    first: int
    time: int
    run: int
    body: bytes

    @property
    def size(self) -> int:
        return len(self.body) + ROW_OVERHEAD


def pack_entry(first: int, time: int, run: int, data_sets: Sequence[DataSet]) -> Row:
    """The body is in columns, so that no Python code runs for a single Data Set.

    Little-endian: the counts; for each Data Set its domain (32 bits), then likewise counter (32),
    Template ID (16), layout index (32, if there are several) and length of records (16); each
    layout's length (32); the layouts; the keys, a line each; the records; the index of each
    Data Set that came late (32); the origins of `pack_relayed`; if any has carries, 32 bits of ones and
    then as JSON the index and the carries of each; and a CRC-32 that covers the row's other columns too.
    """
    only = data_sets[0]
    if len(data_sets) == 1 and not (only.is_late or only.carries):
        # A radio's records come singly, and this makes the same octets with less work.
        name, packed, octets = only.meter.key.encode(), only.layout.packed, only.records
        numbers = only.domain, only.counter & 0xFFFFFFFF, only.template_id, len(octets), len(packed)
        body = _SINGLE.pack(1, 1, len(name), *numbers) + packed + name + octets
        until = first + only.layout.count(octets)
    else:
        body, until = _pack_columns(first, data_sets)
    return Row(until, first, time, run, body + _checksum(until, first, time, run, body))


def pack_relayed(first: int, time: int, run: int, batches: Sequence[Batch]) -> Row:
    """Put many relayed batches of one run into one row. Its origins are a mark, the number of batches
    (32 bits), and an `_ORIGIN` for each."""
    origins = [_ORIGIN.pack(len(own), at, origin[1]) for at, own, origin in batches if origin]
    body, until = _pack_columns(
        first,
        [each for batch in batches for each in batch.data_sets],
        b"".join((_ORIGINS_FOLLOW, len(origins).to_bytes(4, "little"), *origins)),
    )
    return Row(until, first, time, run, body + _checksum(until, first, time, run, body))


def _pack_columns(
    first: int, data_sets: Sequence[DataSet], origins: bytes = b""
) -> tuple[bytes, int]:
    meters, domains, ids, layouts, counters, records, is_late, carries = zip(
        *data_sets, strict=True
    )
    distinct = layouts[:1] if layouts.count(layouts[0]) == len(layouts) else dict.fromkeys(layouts)
    index = {layout: at for at, layout in enumerate(distinct)}
    names = "\n".join(map(_key, meters)).encode()
    count, joined = len(data_sets), b"".join(records)
    late = list(compress(range(count), is_late)) if any(is_late) else []
    try:
        numbers = struct.pack(f"<{count}I", *counters)
    except struct.error:  # A counter has passed 32 bits, which is rare enough not to look first.
        numbers = struct.pack(f"<{count}I", *(counter & 0xFFFFFFFF for counter in counters))
    body = b"".join(
        (
            _COUNTS.pack(count, len(index), len(names)),
            struct.pack(f"<{count}I", *domains),
            numbers,
            struct.pack(f"<{count}H", *ids),
            struct.pack(f"<{count}I", *map(index.__getitem__, layouts)) if len(index) > 1 else b"",
            struct.pack(f"<{count}H", *map(len, records)),
            struct.pack(f"<{len(index)}I", *(len(layout.packed) for layout in index)),
            *(layout.packed for layout in index),
            names,
            joined,
            struct.pack(f"<{len(late)}I", *late),
            origins,
            _pack_carries(carries) if any(carries) else b"",
        )
    )
    if len(index) == 1:
        return body, first + layouts[0].count(joined)
    return body, first + sum(map(Layout.count, layouts, records))


def _pack_carries(carries: Sequence[Carries]) -> bytes:
    some = [(index, each) for index, each in enumerate(carries) if each]
    return _CARRIES_FOLLOW + json.dumps(some, separators=(",", ":")).encode()


def _checksum(until: int, first: int, time: int, run: int, body: bytes | memoryview) -> bytes:
    columns = zlib.crc32(_COLUMNS.pack(until, first, time, run))
    return zlib.crc32(body, columns).to_bytes(4, "little")


def is_sound(row: Row) -> bool:
    try:
        until, first, time, run, body = row
        return body[-4:] == _checksum(until, first, time, run, memoryview(body)[:-4])
    except (TypeError, struct.error):
        return False


def unpack_entries(row: Row) -> list[Entry]:
    """A row is one entry, unless its records were relayed."""
    if not is_sound(row):
        raise DamageError(f"the journal entry that ends at {row.until} fails its checksum")
    body, at = row.body, _COUNTS.size

    def take(layout: str) -> tuple[Any, ...]:
        nonlocal at
        reader = _struct("<" + layout)
        at += reader.size
        return reader.unpack_from(body, at - reader.size)

    def take_octets(lengths: Sequence[int]) -> tuple[bytes, ...]:
        if lengths.count(lengths[0]) == len(lengths):
            return take(f"{lengths[0]}s" * len(lengths))
        return take("s".join(map(str, lengths)) + "s")

    count, distinct, names = _COUNTS.unpack_from(body)
    domains, counters, template_ids = take(f"{count}I"), take(f"{count}I"), take(f"{count}H")
    indexes = take(f"{count}I") if distinct > 1 else ()
    lengths = take(f"{count}H")
    known = [Layout.unpack(packed) for packed in take_octets(take(f"{distinct}I"))]
    meters = parse_lines(take(f"{names}s")[0].decode())
    layouts = [known[index] for index in indexes] or known * count
    records = take_octets(lengths)
    is_late = [False] * count
    while at < len(body) - 4 and not body.startswith((_CARRIES_FOLLOW, _ORIGINS_FOLLOW), at):
        is_late[take("I")[0]] = True
    origins = b""
    if at < len(body) - 4 and body.startswith(_ORIGINS_FOLLOW, at):
        _, batches = take("4sI")
        (origins,) = take(f"{batches * _ORIGIN.size}s")
    carries: list[Carries] = [()] * count
    if at < len(body) - 4:
        for index, pairs in json.loads(body[at + len(_CARRIES_FOLLOW) : -4]):
            carries[index] = tuple(map(tuple, pairs))
    columns = zip(
        meters, domains, template_ids, layouts, counters, records, is_late, carries, strict=True
    )
    if origins:
        return _apart(row, as_data_sets(columns), origins)
    return [Entry(row.first, row.until, row.time, row.run, as_data_sets(columns))]


def _apart(row: Row, data_sets: list[DataSet], origins: bytes) -> list[Entry]:
    entries, first, at = [], row.first, 0
    for count, time, number in _ORIGIN.iter_unpack(origins):
        own, end = data_sets[at : (at := at + count)], first
        for each in own:
            end += each.layout.count(each.records)
        entries.append(Entry(first, end, time, row.run, own, None, number - first, row.time))
        first = end
    return entries


def _plain_checksum(row: Sequence[Any]) -> int:
    return zlib.crc32(ascii(tuple(row)).encode())


def _meter_checksum(row: Sequence[Any]) -> int:
    """There may be a million, and `ascii` would double the time to start."""
    key, domain, is_configured, port, templates, others, info, *counts, state, latest, rhythm = row
    numbers = _METER_NUMBERS.pack(domain, is_configured, port, *counts)
    state = ("" if state is None else f"\n{state}") + ("" if latest is None else f"\n{latest}")
    if rhythm is not None:
        state += f"\r{rhythm}"
    return zlib.crc32(f"{key}\n{templates}\n{others}\n{info}{state}".encode() + numbers)


CHECKSUMS = {
    "meters": (16, 3, _meter_checksum),
    "held": (6, 0, _plain_checksum),
    "cursors": (6, 0, _plain_checksum),
    "boots": (4, 0, _plain_checksum),
    "notes": (2, 0, _plain_checksum),
}
"""These are the tables with a checksum: the number of columns before it and after it, and how it is
made."""


def with_checksums(new: Iterable[Sequence[Any]], table: str) -> list[tuple[Any, ...]]:
    at, _, checksum = CHECKSUMS[table]
    return [(*row[:at], checksum(row), *row[at:]) for row in new]


def checked(found: Iterable[tuple[Any, ...]], table: str) -> Iterator[tuple[Any, ...]]:
    """Check rows, and yield them without their checksums.

    A row that version 1 wrote has no checksum. Columns that were added after a row was written are
    None, also when it comes straight from a page.
    """
    at, later, checksum = CHECKSUMS[table]
    width = at + 1 + later
    try:
        for stored in found:
            row = stored + (None,) * (width - len(stored))
            columns = row[:at] + row[at + 1 : width]
            if row[at] is not None and checksum(columns) != row[at]:
                raise DamageError(f"a row of {table} fails its checksum")
            yield columns
    except struct.error:
        raise DamageError(f"a row of {table} cannot be read") from None


@lru_cache(maxsize=64)
def _templates_text(templates: Templates) -> str:
    layouts = {number: layout.fields for number, layout in templates.layouts.items()}
    parts: list[object] = [templates.dialect, layouts]
    if scopes := {n: each.scopes for n, each in templates.layouts.items() if each.scopes}:
        parts.append(scopes)
    return json.dumps(parts, separators=(",", ":"))


@lru_cache(maxsize=64)
def _templates(text: str) -> Templates:
    dialect, layouts, *more = json.loads(text)
    scopes = more[0] if more else {}
    return Templates.of(
        dialect, {int(n): Layout.of(fields, scopes.get(n, 0)) for n, fields in layouts.items()}
    )


def meter_row(state: MeterState) -> tuple[object, ...]:
    others = _other_ports_text(state.other_ports) if state.other_ports else None
    who = state.identity.key, state.domain, int(state.domain_is_configured), state.port
    heard = state.first_heard, state.last_heard, state.messages
    known = _templates_text(state.templates), others, state.info
    rhythm = None if state.rhythm == EVEN else json.dumps(state.rhythm, separators=(",", ":"))
    return (*who, *known, *heard, *state.counter, state.device_state or "", state.latest, rhythm)


def _other_ports_text(ports: Mapping[int, Templates]) -> str:
    """Write each distinct set of templates once, then each port with the index of its own."""
    distinct = list(dict.fromkeys(ports.values()))
    indexes = {port: distinct.index(templates) for port, templates in ports.items()}
    return json.dumps([[_templates_text(each) for each in distinct], indexes])


def meter_state(row: tuple[Any, ...]) -> MeterState:
    who, heard, counter, state = row[:7], row[7:10], row[10:16], row[16]
    key, domain, is_configured, port, templates, others, info = who
    try:
        if others is not None:
            distinct, indexes = json.loads(others)
            others = {int(each): _templates(distinct[at]) for each, at in indexes.items()}
        if not isinstance(key, str) or not 0 < domain < 2**32 or sum(heard + counter) < 0:
            raise ValueError("a column is out of range")
        identity = Identity.parse(key)
        if state is None and identity.source and (info is None or heard[-1] > 1):
            # Before version 3 a DTP/DIA source's counter stayed unstarted, even after a reading.
            counter = (counter[0], counter[1] | _COUNTER_STARTED, *counter[2:])
        own = identity, domain, bool(is_configured), port, _templates(templates), others, info
        return MeterState._make((*own, *heard, counter, state or None, row[17], _rhythm(*row[18:])))
    except (ValueError, TypeError, LookupError, AttributeError, struct.error) as error:
        raise DamageError(f"the row of meter {key!r} cannot be read: {error}") from None


def _rhythm(text: str | None = None) -> Rhythm:
    """A row in the spool of version 4 ends before this column."""
    if text is None:
        return EVEN
    excused, gaps = json.loads(text)
    return Rhythm(excused, tuple(map(Gap._make, gaps)))


def held_row(held: HeldMessage) -> tuple[Any, ...]:
    return held.number, held.meter.key, held.port, held.time, held.counter, held.message


def held_message(row: tuple[Any, ...]) -> HeldMessage:
    number, key, port, time, counter, message = row
    if not all(map(isinstance, row, (int, str, int, int, int, bytes))) or len(message) < 4:
        raise DamageError(f"held message {number} cannot be read")
    return HeldMessage(number, Identity.parse(key), port, time, counter, message)
