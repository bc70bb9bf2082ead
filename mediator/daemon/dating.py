"""Following the wall clock: what an output still lacks gets its date from the latest setting."""

import asyncio
import contextlib

from mediator.core.totals import Totals
from mediator.model.state import Entry
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.store.contents import Contents
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.dtpdia.records import redated
from mediator.wire.ipfix.values import arrival_time

_LOOK_EVERY, _LOOK_EVERY_IF_UNSET = 10, 1
_WORTH_A_WORD = 1000


def resume(contents: Contents) -> int:
    """Go on with the store's time. This must come before anything asks for the time. Return by how
    much the clock has stepped since the last run."""
    _tell_of(step := clock.resume(contents.boots, contents.latest))
    return step


def _tell_of(step: int) -> bool:
    """Report a step of so many milliseconds, and return whether it was large enough for that."""
    if abs(step) < _WORTH_A_WORD:
        return False
    report(kinds.CLOCK_STEPPED, seconds=round(step / 1000), date=arrival_time(clock.wall()))
    return True


def first_unsent(store: Store) -> int:
    """Return the first position that some output has not been sent."""
    present = (each.sent for each in store.journal.of_outputs if each.removed_for is None)
    return min(present, default=store.journal.head)


async def settle_step(store: Store, totals: Totals, position: int, step: int) -> None:
    """Let only the records from a position on keep the dates that a step has given them."""
    journal = store.journal
    if position >= journal.head:
        clock.keep_dates(journal.latest + 1, step)
        return
    clock.keep_dates(await store.reader.time_at(position) or 0, step)
    had_dates = clock.date(clock.now()) - step >= clock.EARLIEST
    if had_dates and any(each.sent > position for each in journal.of_outputs):
        totals.hold_through_step(clock.boots[-1].start, step)


async def watch(store: Store, totals: Totals, deliveries: Deliveries, correction: int) -> None:
    """Have each step of the clock stored, even if nothing asks for a date before the power goes.

    `correction` is the clock's at the start, from which the first step is measured.
    """
    stepped, was_set = asyncio.Event(), True
    undecided: list[tuple[int, int]] = []
    """Each is a step, after the position that the outputs had reached by then."""

    def on_step(step: int) -> None:
        """Unless there is a backlog to look at, no output gets to see the past with other dates."""
        if (position := first_unsent(store)) >= store.journal.head and not undecided:
            clock.keep_dates(store.journal.latest + 1, step)
        else:
            undecided.append((position, step))
        stepped.set()

    clock.watchers.add(on_step)
    try:
        while True:
            clock.look()
            stepped.clear()
            while undecided:
                await settle_step(store, totals, *undecided[0])
                del undecided[0]
            if step := clock.correction() - correction:
                correction += step
                store.schedule.is_due.set()
                if _tell_of(step):
                    totals.look_again()
                    deliveries.hurry()  # A certificate may have become valid.
            if not (is_set := clock.is_set()) and was_set:
                report(kinds.CLOCK_NOT_SET, date=arrival_time(clock.wall()))
            was_set = is_set
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY if is_set else _LOOK_EVERY_IF_UNSET):
                    await stepped.wait()
    finally:
        clock.watchers.discard(on_step)


def dated(entry: Entry) -> Entry:
    """Return an entry with a date in place of the gateway's own time."""
    if (date := clock.record_date(entry.time)) == entry.time:
        return entry
    data_sets = [
        redated(each, date) if each.meter.is_instrument else each for each in entry.data_sets
    ]
    stretch = entry.first, entry.end, date, entry.run
    relayed_at = entry.relayed_at and clock.record_date(entry.relayed_at)
    return Entry(*stretch, data_sets, entry.sparse, entry.shift, relayed_at)
