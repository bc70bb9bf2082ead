"""The feed of a resend to an output with `every`: the rows that `export` would give."""

import weakref
from collections import deque
from collections.abc import AsyncGenerator, Callable
from dataclasses import replace
from itertools import islice

from mediator.history.search import Query, Search
from mediator.history.sources import Live
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.state import DataSet, Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.reduced import ReducedFeed
from mediator.outputs.reduction.intervals import end_of
from mediator.outputs.reduction.recall import Recall
from mediator.outputs.reduction.reducer import Keys, thinning_for
from mediator.outputs.reduction.stand_ins import StandIns
from mediator.outputs.reduction.summaries import Summaries
from mediator.outputs.reduction.summary import Gatherer
from mediator.store.cursor import Cursor, Resend
from mediator.store.store import Store
from mediator.system import clock

_KEPT, _AT_ONCE = 2000, 200
"""So many of the latest rows are kept for a retry, and so many are read at a time."""


class SummedHistory:
    """Sums up the whole resend first, and then numbers its rows from 0. They are always whole intervals,
    since a row for a part of one would replace the true row. Open ones are left to the `live` feed."""

    def __init__(
        self,
        keys: Keys,
        store: Store,
        resend: Resend,
        live: ReducedFeed,
        context: Context,
        on_damage: Callable[[str], object],
    ) -> None:
        assert live.intervals
        self._keys, self._every, self._live = keys, live.intervals, live
        self._store, self._resend, self._context = store, resend, context
        self._on_damage = on_damage
        self._search: Search | None = None
        self._summaries: Summaries | None = None
        self._rows: AsyncGenerator[list[Entry], None] | None = None
        self._latest: deque[Entry] = deque(maxlen=_KEPT)
        self._open: set[tuple[str, int]] = set()
        self._end = 0
        self._count: int | None = None

    @property
    def head(self) -> int:
        """Until all rows are made, this lies one past those that have been."""
        return self._end + 1 if self._count is None else self._count

    def place_of(self, position: int) -> int:
        """Return where in the journal a restart would go on. It has to sum up everything again."""
        return 0

    def share_at(self, position: int) -> float | None:
        if self._summaries:
            return (1 + position / max(1, self._count or self._summaries.count)) / 2
        return self._search.share / 2 if self._search else None

    async def read(self, cursor: Cursor) -> list[Entry]:
        """This returns nothing while it is still summing up."""
        if entries := await self.look_ahead(cursor, cursor.sent):
            cursor.sent = entries[-1].end
        return entries

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        if not self._rows or position < self._end - len(self._latest):
            self._rows, self._end = self._all(cursor), 0
            self._latest.clear()
        if self._end <= position:
            rows, self._rows = self._rows, None  # If this fails, the next call starts anew.
            if (some := await anext(rows, None)) is None:
                self._count = self._end
            for at, each in enumerate(some or (), self._end):
                self._latest.append(replace(each, first=at, end=at + 1, shift=-at))
            self._rows, self._end = rows, self._end + len(some or ())
        at = len(self._latest) - (self._end - position)
        return [*islice(self._latest, at, at + _AT_ONCE)]

    async def _all(self, cursor: Cursor) -> AsyncGenerator[list[Entry], None]:
        if not self._summaries:
            async for _ in self._sum_up(cursor):
                yield []
        assert self._summaries
        stand_ins = StandIns(self._context.directory, self._every)
        thinning = thinning_for(self._keys, self._context, Recall({}))
        async for some in self._summaries.all():
            whole = (each for each in some if (each.name, each.start) not in self._open)
            rows = map(stand_ins.entry, whole)
            yield [each for each in rows if not thinning or [*thinning.passed(each)]]

    async def _sum_up(self, cursor: Cursor) -> AsyncGenerator[None, None]:
        resend, directory, every = self._resend, self._context.directory, self._every
        today, zone = clock.date(clock.now()), directory.zone
        since, (until, _) = resend.since, every.around(today, zone)
        if since > ALWAYS:
            since, _ = every.around(min(max(since, 0), today), zone)
        if resend.until < until:
            until = end_of(every.around(max(resend.until - 1, 0), zone)[0], every, zone)
        self._open = self._live.open_intervals()
        query = Query(since, until, tuple(resend.meters))
        self._search = Search(Live(self._store), query, directory, self._on_damage)
        summaries = Summaries(Gatherer(every, self._context, (since, until)))
        weakref.finalize(self, summaries.close)
        async for found, _ in self._search.stretches(0, FOREVER):
            for each in found:
                meter, domain, template_id, layout, *_ = each.kind
                sample = DataSet(meter, domain, template_id, layout, 0, each.records[0])
                if not cursor.takes or cursor.takes(sample, each.arrivals[0]):
                    await summaries.add(each)
                    yield
            yield
        self._summaries = summaries

    def cursor_advanced(self) -> None:
        """Do nothing, since nothing of the position is stored."""

    def cursor_moved(self) -> None:
        """Do nothing, for the same reason."""
