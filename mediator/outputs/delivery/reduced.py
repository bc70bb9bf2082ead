"""The feed of an output with `every` or `on_change`.

What such an output sends is not what the journal has. So the records that it makes get positions of
their own, and the lane has a cursor in those. They stay in memory until they are delivered, which makes
each retry send the very same. The output's real cursor follows: it passes a record only once all that
came of it is delivered, and a restart makes the rest again from the journal.

The state of `every` is stored with each interval. That of `on_change` changes with each record that
passes, and storing it so often would wear the card. So it is stored whenever a session ends. After a
kill in the middle of one, each meter's next record passes.
"""

import asyncio
import math
import time
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from operator import attrgetter

from mediator.model.rules import FOREVER
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.latecomers import Latecomers
from mediator.outputs.delivery.reduced_state import ReducedState
from mediator.outputs.delivery.route import Route
from mediator.outputs.reduction.intervals import Every, Intervals
from mediator.outputs.reduction.recall import apply
from mediator.outputs.reduction.reducer import Reducer, Step
from mediator.store.cursor import Cursor
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import kinds

GRACE = 0.25
"""A record that arrived just before an interval's end has so many seconds to reach the journal."""
_REACH = 50_000
"""Memory holds up to so many records for the resend window, and so many that are made ahead."""
_AT_ONCE = 200
_end = attrgetter("end")


@dataclass(slots=True)
class _Mark:
    """A step, and the positions that its records have got."""

    first: int
    end: int
    step: Step


def _push(marks: deque[_Mark], mark: _Mark) -> None:
    """A step that sends nothing joins the one before it."""
    if marks and mark.first == mark.end:
        step, later = marks[-1].step, mark.step
        step.position, step.seen = later.position, later.seen
        step.left_out += later.left_out
        step.changes |= later.changes
    else:
        marks.append(mark)


class ReducedFeed:
    """Feeds the journal to a `Reducer` and its records to a lane, and moves the output's cursor."""

    def __init__(self, route: Route, store: Store, place: Cursor, context: Context) -> None:
        """`place` is the output's cursor in the journal."""
        self.cursor = Cursor(place.name, 0)
        """This is the lane's."""
        self.left_out = 0
        self.late = Latecomers(route.settings.name, context.reporter)
        self._settings, self._store, self._place = route.settings, store, place
        self._context = context
        self._state = ReducedState(route, store, place.keep, context.directory.zone)
        self._entries: list[Entry] = []
        self._end = 0
        self._settled = _Mark(0, 0, Step(place.keep, place.keep))
        """A restart would go on after this step."""
        self._delivered: deque[_Mark] = deque()
        """These steps are acknowledged, but still in the resend window."""
        self._waiting: deque[_Mark] = deque()
        self._urgent_until = 0
        """The last urgent record ends here."""
        self._has_ended = False
        self._plan_seed()
        self._start_over()

    def _plan_seed(self) -> None:
        """An output that begins with `start` has the first part of its first interval in the history."""
        settings, place = self._settings, self._place
        is_new = not self._state.items and any(each.end == place.keep for each in place.resends)
        if settings.every and settings.start and is_new:
            zone, today = self._context.directory.zone, clock.date(clock.now())
            since, _ = Every.parse(settings.every).around(today, zone)
            self._state.change({"seed": [since, place.keep]})
            self._state.save(place.keep)

    def _start_over(self) -> None:
        """Forget all that has not been sent, to make it again with today's names, profiles and dates."""
        first, since = self._end, FOREVER
        while self._waiting and self._waiting[-1].first >= self.cursor.sent:
            mark = self._waiting.pop()
            first, since = mark.first, min(since, mark.step.since)
        del self._entries[bisect_right(self._entries, first, key=_end) :]
        marks, state = [self._settled, *self._delivered, *self._waiting], dict(self._state.items)
        for mark in marks[1:]:
            apply(mark.step.changes, state)
        last = marks[-1].step
        if first < self._end:  # Positions are not used again, for `Refusals` remembers some.
            self._waiting.append(
                _Mark(first, self._end, Step(last.position, last.seen, since=since))
            )
        self._state.follow(self._context.directory.zone, self._place.keep)
        self._reducer = Reducer(self._settings, self.intervals, self._context, state, last.position)
        self._read_to = self._place.taken = last.position
        self._seed = self._from_history(*state["seed"]) if "seed" in state else None
        self._made_under: tuple[object, int] | None = self._context.directory, clock.correction()

    def _stay_current(self) -> None:
        if self._made_under != (self._context.directory, clock.correction()):
            self._start_over()

    async def _from_history(self, since: int, end: int) -> AsyncGenerator[list[Entry], None]:
        from mediator.history.search import Query, Search  # noqa: PLC0415
        from mediator.history.sources import Live  # noqa: PLC0415

        # The resend that `start` has asked for reports any damage.
        search = Search(Live(self._store), Query(since), self._context.directory, lambda _: None)
        takes = self._place.takes
        async for entries in search.entries(0, end):
            yield [each.filtered(takes) if takes else each for each in entries]

    @property
    def intervals(self) -> Intervals | None:
        return self._state.intervals

    @property
    def head(self) -> int:
        """While more might be made at once, this lies one past the records that have been."""
        return self._end + self._has_work

    @property
    def due(self) -> float:
        """Return the time on the monotonic clock at which an interval may be over."""
        summing = self._reducer.summing
        if summing is None or summing.due == FOREVER:
            return math.inf
        if self._context.gateway.present is None:  # A replay has no time but its records'.
            return -math.inf if self._has_ended else math.inf
        return time.monotonic() + summing.due / 1000 + GRACE - clock.today()

    @property
    def _has_work(self) -> bool:
        is_behind = self._read_to < self._store.journal.head or self._seed is not None
        return is_behind or self.due <= time.monotonic()

    @property
    def waits_from(self) -> int:
        """Return the journal's first position that waits for the peer, and not for an interval's end."""
        if self._waiting:
            return (self._delivered[-1] if self._delivered else self._settled).step.seen
        summing = self._reducer.summing
        return self._read_to if summing is None else max(self._read_to, summing.seen)

    @property
    def is_through(self) -> bool:
        return self.cursor.acknowledged >= self.head

    def open_intervals(self) -> set[tuple[str, int]]:
        summing = self._reducer.summing
        return set() if summing is None else summing.intervals()

    def end(self) -> None:
        """No more records will come, so the open intervals are complete."""
        self._has_ended = True

    async def read(self, cursor: Cursor) -> list[Entry]:
        """This may find nothing to send though more is to be read. `head` then says so."""
        self._stay_current()
        if entries := await self.look_ahead(cursor, cursor.sent):
            cursor.sent = entries[-1].end
        return entries

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        if position >= self._end and self._end < cursor.sent + _REACH and self._has_work:
            await self._work()
        at, entries = bisect_right(self._entries, position, key=_end), []
        for entry in self._entries[at : at + _AT_ONCE]:
            if entry.first > position:
                entries.append(Entry(position, entry.first, 0, 0, []))
            entries.append(entry.since(position))
            position = entry.end
        return entries or ([Entry(position, self._end, 0, 0, [])] if position < self._end else [])

    async def survey(self, *, wants_all: bool) -> tuple[int, bool]:
        """Read on until something waits to be sent, or if `wants_all` as far as possible. Return when
        its oldest record arrived, and whether it should leave at once."""
        self._stay_current()
        while self._has_work and (wants_all or not self._waiting) and not self._is_pressing():
            await self._work()
            await asyncio.sleep(0)  # The listeners come first.
        return self._waiting[0].step.since if self._waiting else FOREVER, self._is_pressing()

    def _is_pressing(self) -> bool:
        return self._urgent_until > self.cursor.sent or self._end > self.cursor.sent + _REACH

    async def _work(self) -> None:
        """Give the reducer the next thing that it needs. If that fails, the next call starts over."""
        self._stay_current()
        reducer, made_under, self._made_under = self._reducer, self._made_under, None
        if self._seed and reducer.summing is not None:
            if (entries := await anext(self._seed, None)) is None:
                self._seed = None
            for entry in entries or ():
                reducer.summing.add(entry)
        elif self._read_to < self._store.journal.head:
            count = 0
            for entry in await self._read():
                self._take(await reducer.take(entry))
                if (count := count + len(entry.data_sets)) >= _AT_ONCE:
                    count = 0
                    await asyncio.sleep(0)  # The listeners come first.
            if reducer.summing is not None:
                self.late.note(reducer.summing.late)
                reducer.summing.late.clear()
        else:
            date = FOREVER if self._has_ended else int((clock.today() - GRACE) * 1000)
            self._take(await reducer.close(date, self._read_to))
        self._made_under = made_under
        self.cursor_advanced()

    async def _read(self) -> list[Entry]:
        """Return the journal's next entries. An empty one stands for each hole, which is reported."""
        journal, place, position = self._store.journal, self._place, self._read_to
        found, entries = await self._store.reader.look_ahead(place, position), []
        for entry in found or [Entry(journal.head, journal.head, 0, 0, [])]:
            if entry.first > position:
                sent, place.sent = place.sent, position
                count, place.sent = place.skip_to(entry.first), sent
                cause = "they were in a damaged part, or left the journal unconfirmed"
                if position < place.dropped:
                    cause = "the journal had no room for them, and then they had to be read again"
                if journal.report_missed(place, count, cause):
                    self._store.schedule.cursor_moved()
                entries.append(Entry(position, entry.first, 0, 0, []))
            entries.append(entry)
            position = entry.end
        self._read_to = place.taken = position
        return entries

    def _take(self, steps: list[Step]) -> None:
        for step in steps:
            first = self._end
            for entry in step.entries:
                offset = self._end - entry.first
                entry.first, entry.end = self._end, entry.end + offset
                entry.shift, self._end = entry.shift - offset, entry.end
            self._entries += step.entries
            step.entries = []
            if step.is_urgent and first < self._end:
                self._urgent_until = self._end
            _push(self._waiting, _Mark(first, self._end, step))

    def cursor_advanced(self) -> None:
        lane, place, is_summed = self.cursor, self._place, bool(self._settings.every)
        while self._waiting and self._waiting[0].end <= lane.acknowledged:
            mark = self._waiting.popleft()
            self.left_out, mark.step.left_out = self.left_out + mark.step.left_out, 0
            if mark.step.changes and not is_summed:
                self._state.withdraw()
            _push(self._delivered, mark)
        reach = lane.acknowledged - _REACH
        while self._delivered and self._delivered[0].end <= max(lane.resume, reach):
            self._settled = self._delivered.popleft()
            self._state.change(self._settled.step.changes)
        del self._entries[: bisect_right(self._entries, max(lane.keep, reach), key=_end)]
        if place.acknowledged < place.dropped:
            self._context.reporter.report(kinds.ONLY_IN_MEMORY)
        place.keep = place.resume = self._settled.step.position
        last = self._delivered[-1] if self._delivered else self._settled
        place.acknowledged = place.sent = last.step.position
        # A restart must begin at the very position of which the stored state is true.
        place.stores_window = lane.stores_window or is_summed
        if is_summed:
            self._state.save(place.keep)
        self._store.schedule.cursor_advanced()

    def cursor_moved(self) -> None:
        """A session has ended, and the lane may have gone back."""
        while self._delivered and self._delivered[-1].end > self.cursor.acknowledged:
            self._waiting.appendleft(self._delivered.pop())
        self.cursor_advanced()
        self._state.save(self._place.keep)
        self._store.schedule.cursor_moved()
