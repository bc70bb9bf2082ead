"""Turning the journal's entries into what an output with `every` or `on_change` sends."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from mediator.model.rules import FOREVER
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.reduction.intervals import Intervals
from mediator.outputs.reduction.recall import Changes, Recall
from mediator.outputs.reduction.stand_ins import StandIns
from mediator.outputs.reduction.summary import Series, Summary
from mediator.outputs.reduction.summing import Summing
from mediator.outputs.reduction.thinning import Thinning
from mediator.outputs.watched import Watched, watched

_AT_ONCE = 200
"""After so many rows, the listeners get their turn."""


class Keys(Protocol):
    """These are an output's."""

    every: str | None
    on_change: dict[str, float] | None
    at_least_every: float | None
    urgent: list[str]


def thinning_for(keys: Keys, context: Context, recall: Recall) -> Thinning | None:
    """An urgent reading passes with any change, or it could not send a batch."""
    if not keys.on_change:
        return None
    amounts = keys.on_change | dict.fromkeys(keys.urgent, 0.0)
    return Thinning(amounts, keys.at_least_every, context.directory, recall)


@dataclass(slots=True)
class Step:
    """Some entries to send, and what holds once they are delivered."""

    position: int
    """A restart must then read the journal from here on."""
    seen: int
    """The records before here have been judged, though some may be in intervals that are open."""
    entries: list[Entry] = field(default_factory=list)
    """Each has one Data Set, and the position that gives its `id`."""
    changes: Changes = field(default_factory=dict)
    left_out: int = 0
    since: int = FOREVER
    """The oldest record that went into the entries arrived at this date."""
    is_urgent: bool = False


class Reducer:
    """Sums up, and then thins out what that gives. It reads no clock and does no I/O, so the same
    state and the same entries always give the same records."""

    def __init__(
        self,
        keys: Keys,
        every: Intervals | None,
        context: Context,
        state: Mapping[str, Any],
        position: int,
    ) -> None:
        """`state` is what the changes of the steps up to this position have left."""
        self.recall = Recall(state)
        self.summing: Summing | None = None
        self._urgent, self._directory = frozenset(keys.urgent), context.directory
        self._thinning = thinning_for(keys, context, self.recall)
        if every:
            self.summing = Summing(every, context, self.recall, position)
            self._stand_ins = StandIns(self._directory, every)

    async def take(self, entry: Entry) -> list[Step]:
        summing, steps = self.summing, []
        if summing is not None and entry.first < summing.seen:
            summing.add(entry)
            return []
        if summing is not None and entry.came > summing.now:
            steps = await self.close(entry.came, entry.first)
        alarms = [*self._alarms(entry)]
        step = Step(entry.end, entry.end, is_urgent=bool(alarms))
        if summing is None:
            self._add(step, entry, entry.came)
            return [self._finished(step)]
        summing.add(entry)
        for position, source, record, labels in alarms:
            step.entries.append(self._alarm_row(entry, position, source, record, labels))
            step.since = entry.came
        return [*steps, self._finished(step)] if alarms or not len(summing) else steps

    async def close(self, date: int, position: int) -> list[Step]:
        """Go on to a date. All records that arrived before it lie before the position."""
        assert self.summing is not None
        if not (closed := self.summing.close(date)):
            return []
        step = Step(position, position)
        for count, each in enumerate(closed, 1):
            step.left_out += each.summary.records
            if each.summary.cells:  # It has none if its sensors have failed throughout.
                step.left_out -= min(1, each.summary.records)
                self._add(step, self._stand_ins.entry(each.summary), each.since)
            if count % _AT_ONCE == 0:
                await asyncio.sleep(0)
        return [self._finished(step)]

    def _add(self, step: Step, entry: Entry, since: int) -> None:
        step.left_out += sum(each.record_count for each in entry.data_sets)
        for first, data_set in self._thinning.passed(entry) if self._thinning else entry.numbered():
            count = data_set.record_count
            stretch = first, first + count, entry.time, entry.run
            step.entries.append(Entry(*stretch, [data_set], None, entry.shift, entry.relayed_at))
            step.left_out, step.since = step.left_out - count, min(step.since, since)

    def _finished(self, step: Step) -> Step:
        if (summing := self.summing) is not None:
            step.position = summing.checkpoint(step.seen)
            _, seeded_until = self.recall.get("seed", (0, 0))
            if step.position > seeded_until or not len(summing):
                self.recall.put("seed", None)
        step.changes = self.recall.take_changes()
        return step

    def _alarms(self, entry: Entry) -> Iterator[tuple[int, Watched, bytes, set[str]]]:
        """Yield each record that changes urgent readings, with their labels. They start as 0."""
        for each in watched(entry, self._urgent, self._directory) if self._urgent else ():
            records = each.data_set.split() if each.channels and not each.data_set.is_late else []
            for position, record in enumerate(records, each.position):
                labels = set()
                for channel, number in zip(each.channels, each.numbers(record), strict=True):
                    key = f"urgent {each.name}\n{channel.label}"
                    if number is not None and number != self.recall.get(key, 0):
                        self.recall.put(key, number or None)
                        labels.add(channel.label)
                if labels:
                    yield position, each, record, labels

    def _alarm_row(
        self, entry: Entry, position: int, source: Watched, record: bytes, labels: set[str]
    ) -> Entry:
        """Return the urgent readings of a record alone, with its time and its `id`, since they cannot
        wait for their interval's end. The other readings would count twice."""
        readings = [r for r in source.decoder.readings(record, entry.time) if r.name in labels]
        meter, domain = source.data_set.meter, source.data_set.domain
        summary = Summary(readings[0].time // 10**6, source.name, meter.key, domain, entry.time)
        for each in readings:
            assert each.value is not None
            summary.add(Series(each.name, each.unit, ""), each.value, 1)
        return replace(self._stand_ins.entry(summary), run=entry.run, shift=position + entry.shift)
