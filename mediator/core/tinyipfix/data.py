"""Matching a TinyIPFIX data message with its meter's templates, now or after it was held."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from mediator.core.counter import MessageCounter
from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.core.tinyipfix.hints import give_hints
from mediator.core.tinyipfix.motes import Arrival, add_to_batch, deal_out, notice_motes, watch_for
from mediator.core.tinyipfix.templates import knowledge_of
from mediator.model.state import HeldMessage
from mediator.model.template import FIRST_TEMPLATE_ID, Layout, Templates
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix.detection import Knowledge, as_data
from mediator.wire.tinyipfix.dialects import Dialect
from mediator.wire.tinyipfix.header import TEMPLATE_SET, Header, read_header, with_body
from mediator.wire.tinyipfix.sets import Set, skipped, whole_records


class DataMessage(NamedTuple):
    dialect: Dialect | None
    fitting: list[tuple[Set, Layout, bytes]]
    skipped: list[MalformedError]
    rest: bytes | None
    """If some Sets must wait for a template, this is the message with only those."""
    why: str = ""

    @property
    def records(self) -> int:
        """Return how many records it has, or 0 if some cannot be counted yet."""
        counts = (layout.count(records) for _, layout, records in self.fitting)
        return 0 if self.rest else sum(counts)


def read_data(
    meter: Meter, port: int, message: bytes, header: Header, knowledge: Knowledge
) -> DataMessage:
    """Match a message's Sets with the meter's templates. Raises MalformedError if no template,
    present or future, can make sense of it."""
    if len(message) == header.size:
        return DataMessage(None, [], [], None)
    if found := as_data(message, header, knowledge):
        return match_sets(meter, port, message, header, *found)
    return DataMessage(None, [], [], message, "no template has come that can read it")


def match_sets(
    meter: Meter, port: int, message: bytes, header: Header, dialect: Dialect, sets: Sequence[Set]
) -> DataMessage:
    fitting, errors, waiting = [], [], []
    why = ""
    for each in sets:
        if each.id == TEMPLATE_SET:  # It was learnt when the message came.
            continue
        if each.id < FIRST_TEMPLATE_ID:
            errors.append(skipped(each))
            continue
        if each.start == each.end:
            continue
        layout = meter.layout(port, each.id)
        records = whole_records(message, each, layout) if layout else None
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
        return DataMessage(dialect, [], [], message, why)
    rest = b"".join(message[each.at : each.end] for each in waiting)
    return DataMessage(
        dialect, fitting, errors, with_body(message, header, rest) if rest else None, why
    )


def admit_by_data(fleet: Fleet, meter: Meter, port: int, data: DataMessage) -> bool:
    """Data that fits a pre-shared template makes its sender a meter, and shows its dialect."""
    if meter.templates.dialect or not data.fitting or not data.dialect:
        return False
    fleet.admit(meter)
    fleet.take_up(meter, port, Templates.of(data.dialect.name, {}))
    give_hints(fleet, meter)
    return True


def forward(fleet: Fleet, meter: Meter, data: DataMessage, arrival: Arrival) -> bool:
    """Add what fits to the batch. False if it proves to be a repeat.

    Raises if the message held nothing but Sets to skip, or if there is no room for its meter.
    """
    if data.skipped and not data.fitting:
        raise data.skipped[0]
    admit_by_data(fleet, meter, arrival.port, data)
    sets = [(each.id, layout, records) for each, layout, records in data.fitting]
    ids: tuple[bytes, ...] = ()
    for _, layout, records in sets:
        ids += watch(records) if (watch := watch_for(fleet, meter, layout, len(records))) else ()
    if ids and ids != meter.ids:
        notice_motes(fleet, meter, ids, arrival)
    if not fleet.rule_of(meter).split_by:
        add_to_batch(fleet, meter, sets, arrival)
    elif not deal_out(fleet, meter, sets, arrival):
        return False
    for error in data.skipped:
        fleet.ledger.skip(meter.identity, error.reason, error)
    return True


def release_held(fleet: Fleet, meter: Meter, of_listener: str | None, now: int) -> None:
    """Forward what the meter's templates can now read, each message with its own arrival time."""
    if not (waiting := fleet.held.of(meter.identity)):
        return
    late = _recount(meter, waiting, of_listener)
    before = b""
    for held in waiting:
        fleet.close_batch(now)
        arrival = Arrival(
            held.message, before, held.port, held.time, held.counter, held.number in late
        )
        before = held.message
        try:
            data = _read_held(meter, held, of_listener)
            is_new = forward(fleet, meter, data, arrival)
        except RefusedError:
            if meter.domain:  # Only this message's motes were refused.
                continue
            return
        except MalformedError as error:
            fleet.drop_held(held, error.reason, error)
            continue
        fleet.close_batch(held.time)
        if data.rest is None or not is_new:
            fleet.unhold(held)
            fleet.ledger.forwarded += is_new
            fleet.ledger.duplicate += not is_new
        elif data.rest != held.message:
            fleet.held.shorten(held, data.rest)


def _read_held(meter: Meter, held: HeldMessage, of_listener: str | None) -> DataMessage:
    knowledge = knowledge_of(meter, held.port, of_listener)
    return read_data(meter, held.port, held.message, read_header(held.message), knowledge)


def _recount(meter: Meter, waiting: list[HeldMessage], of_listener: str | None) -> set[int]:
    """Count held messages again, now that their records can be counted, and return the numbers of
    those that came late. If the counter proves to count records, its steps were no loss."""
    late: set[int] = set()
    if len(waiting) < 2:
        return late
    counter, numbers, last = MessageCounter(), [], waiting[0].time
    for held in waiting:
        records, header = 0, read_header(held.message)
        with contextlib.suppress(MalformedError):
            records = _read_held(meter, held, of_listener).records
        silence, last = held.time - last, held.time
        numbers.append(counter.count_data(header.sequence, header.modulus, records, silence, False))
        if counter.is_late(numbers[-1]):
            late.add(held.number)
    if counter.counts_records and not meter.counter.knows_its_unit:
        meter.counter = counter
        waiting[:] = (held._replace(counter=n) for held, n in zip(waiting, numbers, strict=True))
    return late


def release_pre_shared(fleet: Fleet, now: int) -> None:
    """A new configuration may hold the templates, or the room, that data has been waiting for."""
    for identity in fleet.held.meters():
        rule = fleet.directory.rule(identity)
        if rule.templates or rule.split_by:
            try:
                meter = fleet.find(identity, now)
            except RefusedError:
                continue
            release_held(fleet, meter, None, now)
