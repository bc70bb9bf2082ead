"""Matching a TinyIPFIX data message with its meter's templates, now or after it was held."""

from collections.abc import Sequence
from typing import NamedTuple

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix import dialects
from mediator.wire.tinyipfix.dialects import DIALECTS, RFC8272, TINYOS, Dialect, Set
from mediator.wire.tinyipfix.header import LOOKUP_DATA, TEMPLATE_SET, Header, read_header, with_body


class Reading(NamedTuple):
    """A data message, taken apart."""

    dialect: Dialect | None
    fitting: list[tuple[Set, Layout, bytes]]
    skipped: list[MalformedError]
    rest: bytes | None
    """The message with only those Sets that must wait."""
    why: str = ""


def fixed_dialect(meter: Meter, of_listener: str | None) -> Dialect | None:
    return DIALECTS.get((meter.rule.dialect if meter.rule else None) or of_listener or "")


def read_data(
    meter: Meter, port: int, message: bytes, header: Header, fixed: Dialect | None
) -> Reading:
    """Raises MalformedError if no template, present or future, can make sense of the message."""
    if len(message) == header.size:
        return Reading(None, [], [], None)
    dialect = (
        fixed
        or DIALECTS.get(meter.templates_of(port).dialect or "")
        or _suggested_dialect(meter, port, message, header)
    )
    try:
        sets = dialects.read_data_sets(message, header, dialect or RFC8272)
    except MalformedError:
        # New firmware may speak another dialect, and its data may precede its template.
        is_cut_short = dialect is not TINYOS and _starts_with_known_set(
            meter, port, message, header
        )
        other = RFC8272 if dialect is TINYOS else TINYOS
        if fixed or (dialect and is_cut_short) or not _reads(message, header, other):
            raise
        dialect = None
    else:
        # Zeros, or Sets 0 and 1, which no version of IPFIX has, are more likely bare readings.
        if not fixed and dialect is not TINYOS and all(each.id < TEMPLATE_SET for each in sets):
            dialect = None if _reads(message, header, TINYOS) else dialect
    if dialect is None:
        return Reading(None, [], [], message, "no template has come that can read it")
    if not dialect.data_set_header and header.lookup == LOOKUP_DATA:
        sets = [sets[0]._replace(id=meter.implied_template(port))]
    return match_sets(meter, port, message, header, dialect, sets)


def match_sets(
    meter: Meter, port: int, message: bytes, header: Header, dialect: Dialect, sets: Sequence[Set]
) -> Reading:
    fitting, skipped, waiting = [], [], []
    why = ""
    for each in sets:
        if each.id == TEMPLATE_SET:  # in a held message, whose templates were learnt at once
            continue
        if each.id < FIRST_TEMPLATE_ID:
            skipped.append(dialects.skipped(each))
            continue
        if each.start == each.end:
            continue
        layout = meter.layout(port, each.id)
        records = dialects.whole_records(message, each, layout) if layout else None
        if layout is None or records is None:
            waiting.append(each)
            why = f"template {each.id} has not come"
            if layout:
                why = (
                    f"{each.end - each.start} octets do not fit template {each.id}, "
                    f"whose records have {layout.record_length}"
                )
        elif records:
            fitting.append((each, layout, records))
    if waiting and not fitting:
        return Reading(dialect, [], [], message, why)
    rest = b"".join(message[each.start - 2 : each.end] for each in waiting)
    return Reading(
        dialect, fitting, skipped, with_body(message, header, rest) if rest else None, why
    )


def admit_by_data(fleet: Fleet, meter: Meter, port: int, reading: Reading, now: int) -> bool:
    """Data that fits a pre-shared template makes its sender a meter, and shows its dialect."""
    if meter.templates.dialect or not reading.fitting or not reading.dialect:
        return False
    fleet.admit(meter, now)
    meter.learn(port, reading.dialect.name, {}, fleet.limits.ports_per_meter)
    fleet.mark(meter)
    return True


def forward(
    fleet: Fleet, meter: Meter, port: int, reading: Reading, counter: int, now: int
) -> None:
    """Add what fits to the batch. Raises if the message held nothing but Sets to skip."""
    if reading.skipped and not reading.fitting:
        raise reading.skipped[0]
    admit_by_data(fleet, meter, port, reading, now)
    for each, layout, records in reading.fitting:
        fleet.data_sets.append((meter.key, meter.domain, each.id, layout, counter, records))
    for error in reading.skipped:
        fleet.ledger.skip(meter.key, error.reason, error, now)


def release_held(fleet: Fleet, meter: Meter, fixed: Dialect | None, now: int) -> None:
    """Forward what the meter's templates can now read, each message with its own arrival time."""
    for held in fleet.held.of(meter.key):
        fleet.close_batch(now)
        try:
            reading = read_data(meter, held.port, held.message, read_header(held.message), fixed)
            forward(fleet, meter, held.port, reading, held.counter, now)
        except RefusedError:
            return
        except MalformedError as error:
            fleet.drop_held(held, error.reason, error, now)
            continue
        fleet.close_batch(held.time)
        if reading.rest is None:
            fleet.unhold(held)
            fleet.ledger.forwarded += 1
        elif reading.rest != held.message:
            fleet.held.shorten(held, reading.rest)


def release_pre_shared(fleet: Fleet, now: int) -> None:
    """A new configuration may hold the templates that data has been waiting for."""
    for key in fleet.held.meters():
        if fleet.directory.rule(key).templates:
            try:
                meter = fleet.find(key, now)
            except RefusedError:
                continue
            release_held(fleet, meter, fixed_dialect(meter, None), now)


def _suggested_dialect(meter: Meter, port: int, message: bytes, header: Header) -> Dialect | None:
    """For a meter that has announced nothing: the dialect in which its pre-shared templates fit."""
    if not (meter.rule and meter.rule.templates):
        return None
    names_a_template = _starts_with_known_set(meter, port, message, header)
    if _reads(message, header, RFC8272):
        sets = dialects.read_sets(message, header)
        if any(meter.layout(port, each.id) for each in sets):
            return dialects.dialect_of_data(header)
        if any(each.id >= FIRST_TEMPLATE_ID for each in sets):
            return None
    return TINYOS if not names_a_template and _reads(message, header, TINYOS) else None


def _starts_with_known_set(meter: Meter, port: int, message: bytes, header: Header) -> bool:
    return meter.layout(port, message[header.size] + 128) is not None


def _reads(message: bytes, header: Header, dialect: Dialect) -> bool:
    try:
        dialects.read_data_sets(message, header, dialect)
    except MalformedError:
        return False
    return True
