"""Finding the counters in records as they arrive, and giving each record its carries.

That happens once, and the carries go into the journal with the record. So it has the same total on
every output and each time that it is sent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from mediator.core.tally import Dial, Tally
from mediator.core.totals import Totals, counter_key
from mediator.model.derived import Carries
from mediator.model.elements import Element
from mediator.model.identity import Identity
from mediator.model.state import Batch, DataSet
from mediator.model.template import Layout
from mediator.wire.ipfix.decoder import Decoder, decoder_for
from mediator.wire.ipfix.records import Column


class _Counter(NamedTuple):
    """A field that is counted."""

    column: Column
    element: Element
    dial: Dial
    key: str
    read: Callable[[bytes], tuple[int]] | None
    """The shortcut reads its value with this."""


@dataclass(slots=True)
class _Plan:
    """How one meter's records of one layout are counted."""

    layout: Layout
    decoder: Decoder
    counters: list[_Counter]
    rising: Sequence[tuple[Callable[[bytes], tuple[int]], Tally, float, str]] = ()
    """While a record whose counters have only risen may take the shortcut, this has each counter's
    `read`, its tally, the bound for its values and its key."""
    second: int = 0
    """The meter's last record arrived in this second."""
    carries: Carries = ()
    last: bytes = b""
    """This record has taken the shortcut, and the tallies do not yet know its own times."""


def _dial(element: Element, length: int) -> Dial:
    if element.range:
        return Dial(*element.range)
    if element.type.startswith("float"):
        return Dial(0, math.inf)
    half = 2 ** (8 * length - 1)
    return Dial(0, 2 * half - 1) if element.type.startswith("unsigned") else Dial(-half, half - 1)


def _own_times(plan: _Plan, record: bytes, date: int) -> list[int]:
    """Return when each field was measured, or 0 where the record does not say."""
    times = plan.decoder.fields.times
    groups = times.of_groups(record, date)
    return [0 if each is None else groups[each] or 0 for each in times.group_of]


def _note_own_times(plan: _Plan, date: int) -> None:
    """Tell the tallies when the last record that took the shortcut was measured."""
    record, plan.last = plan.last, b""
    if record and plan.decoder.fields.times:
        own_times = _own_times(plan, record, date)
        for counter, (_, tally, _, _) in zip(plan.counters, plan.rising, strict=True):
            tally.measured_at = own_times[counter.column.at] or tally.measured_at


class Counting:
    """Hands the counters of each batch to their tallies. A new configuration needs a new one."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._plans: dict[Identity, _Plan] = {}

    def forget(self, meter: Identity) -> None:
        self._plans.pop(meter, None)

    def count(self, batch: Batch) -> None:
        """Give the batch's Data Sets their carries. One whose records need different ones is cut.

        This loop runs for every record. It has a shortcut for one whose counters have only risen,
        and a test shows that this does what `_count` would. A counter that it has taken before
        another one fails is counted again with the same value, which changes nothing.
        """
        time, date = batch.time, self._totals.date(batch.time)
        plans, risen, second = self._plans, self._totals.risen, date // 1000
        data_sets, parts = batch.data_sets, {}
        for at, (meter, _, _, layout, _, record, is_late, _) in enumerate(data_sets):
            plan = plans.get(meter)
            if plan is None or plan.layout is not layout:
                plan = plans[meter] = self._plan(data_sets[at])
            if plan.rising and not is_late and len(record) == layout.record_length:
                is_same_second = plan.second == second
                for read, tally, top, key in plan.rising:
                    (value,) = read(record)
                    if not tally.last <= value < top:
                        break
                    tally.last = value
                    if is_same_second:
                        spans, risen[key] = tally.spans, tally
                        spans[-2], spans[-1] = time, value + tally.carry
                    else:
                        self._totals.note_count(key, time, date, has_fallen=False)
                else:
                    plan.last, plan.second = record, second
                    if not is_same_second:
                        _note_own_times(plan, date)
                    if plan.carries:
                        data_sets[at] = data_sets[at]._replace(carries=plan.carries)
                    continue
            if plan.counters:
                parts[at] = self._count_all(plan, data_sets[at], time, date)
        for at, counted in reversed(parts.items()):
            data_sets[at : at + 1] = counted

    def _open_shortcut(self, plan: _Plan, carries: Carries, second: int) -> None:
        """It needs every counter to be an integer, and nothing in doubt."""
        rising, steady = [], []
        for column, element, dial, key, read in plan.counters:
            tally = self._totals.tallies.get(key)
            if not (read and tally and tally.second == second) or element.failure:
                return
            if (top := tally.steady_below(dial)) is None:
                return
            rising.append((read, tally, top, key))
            if tally.carry:
                steady.append((column.at, tally.carry))
        if tuple(steady) == carries:
            plan.rising, plan.carries, plan.second = rising, carries, second

    def _plan(self, data_set: DataSet) -> _Plan:
        meter = data_set.meter
        decoder = decoder_for(data_set.layout, self._totals.profile_of(meter))
        counters = [
            _Counter(
                each,
                each.element,
                _dial(each.element, each.length),
                counter_key(meter, each.element.enterprise, each.element.number, each.occurrence),
                decoder.fields.integer_at(each.at),
            )
            for each in decoder.fields.columns
            if each.element and each.element.total and not each.is_opaque
        ]
        return _Plan(data_set.layout, decoder, counters)

    def _count_all(self, plan: _Plan, data_set: DataSet, time: int, date: int) -> list[DataSet]:
        _note_own_times(plan, date)
        records, plan.rising = data_set.split(), ()
        if len(records) == 1:
            same = self._count(plan, records[0], data_set.is_late, time, date)
            self._open_shortcut(plan, same, date // 1000)
            return [data_set._replace(carries=same) if same else data_set]
        order = list(range(len(records)))
        if plan.decoder.fields.times:
            order.sort(
                key=lambda at: plan.decoder.times(records[at], date)[plan.counters[0].column.at]
            )
        carries = {at: self._count(plan, records[at], data_set.is_late, time, date) for at in order}
        return [
            data_set._replace(records=b"".join(records[at] for at in run), carries=same)
            for same, run in groupby(range(len(records)), carries.__getitem__)
        ]

    def _count(self, plan: _Plan, record: bytes, is_late: bool, time: int, date: int) -> Carries:
        values = plan.decoder.fields.values(record)
        own_times = _own_times(plan, record, date) if plan.decoder.fields.times else None
        carries: Carries = ()
        for column, element, dial, key, _ in plan.counters:
            value = values[column.at]
            if isinstance(value, str) or not element.is_valid(value):
                continue
            measured_at = own_times[column.at] if own_times else 0
            tally = self._totals.tally(key, value, time, date)
            before = tally.carry
            # Data that has waited for its template is counted after records that came later.
            is_overtaken = is_late or (time < tally.last_time and value < tally.last)
            if carry := tally.take(value, dial, is_overtaken, measured_at):
                carries += ((column.at, carry),)
            self._totals.note_count(key, time, date, has_fallen=tally.carry != before)
        return carries
