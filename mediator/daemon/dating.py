"""Following the wall clock: what waits in the store gets its date from the latest setting."""

import asyncio
from collections.abc import Callable

from mediator.model.state import Entry
from mediator.store.contents import Contents
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.dtpdia.records import redated
from mediator.wire.ipfix.values import arrival_time

_LOOK_EVERY, _LOOK_EVERY_IF_UNSET = 10, 1
_WORTH_A_WORD = 1000


class Dating:
    def __init__(self, store: Store, contents: Contents) -> None:
        self.on_step: Callable[[], None] = lambda: None
        self._store = store
        self._follow(clock.resume(contents.boots, contents.latest))
        clock.on_step = self._follow
        store.journal.dated = _dated

    def _follow(self, step: int) -> None:
        self._store.save_boots(clock.boots)
        if abs(step) >= _WORTH_A_WORD:
            report(kinds.CLOCK_STEPPED, seconds=round(step / 1000), date=arrival_time(clock.wall()))
            self.on_step()

    async def watch(self) -> None:
        """A step must be stored even if nothing asks for a date before the power goes."""
        was_set = True
        while True:
            clock.look()
            if not (is_set := clock.is_set()) and was_set:
                report(kinds.CLOCK_NOT_SET, date=arrival_time(clock.wall()))
            was_set = is_set
            await asyncio.sleep(_LOOK_EVERY if is_set else _LOOK_EVERY_IF_UNSET)


def _dated(entry: Entry) -> Entry:
    if (date := clock.date(entry.time)) == entry.time:
        return entry
    data_sets = [
        redated(each, date) if each.meter.is_instrument else each for each in entry.data_sets
    ]
    return Entry(entry.first, entry.end, date, entry.run, data_sets, entry.sparse)
