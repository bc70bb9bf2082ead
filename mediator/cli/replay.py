"""`replay`: a capture or an archive through the core to the configured outputs, with its own times."""

import argparse
import asyncio
import tempfile
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from tqdm import tqdm

from mediator.captures.files import Problem, open_source
from mediator.captures.kinds import Records
from mediator.captures.known import Known, run_of_capture
from mediator.captures.likeness import IPFIX
from mediator.captures.offline import Offline
from mediator.captures.traffic import Datagram
from mediator.cli.common import CommandError, complain, state_of
from mediator.cli.reading import Reading, choices_of
from mediator.config.load import Config, load
from mediator.core.counter import MessageCounter
from mediator.core.totals import has_counted
from mediator.daemon import logs
from mediator.daemon.pipeline import Pipeline
from mediator.model.state import Entry, MeterState
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.errors import StoreError
from mediator.store.journal import Journal
from mediator.store.store import Store
from mediator.store.store import load as load_store
from mediator.system import clock
from mediator.system.loop import run_loop
from mediator.system.worker import Worker
from mediator.trouble.notebook import Notebook
from mediator.trouble.process import PROCESS

_FLUSH_EVERY = 500
_AHEAD_AT_MOST = 20_000
"""Reading stays at most so many records ahead of the slowest output, so the journal never has to
drop any."""


def run(options: argparse.Namespace) -> int:
    config = load(options.config)
    logs.configure("warning", config.settings.log.format)
    with open_source(options.file) as (source, size):
        meters, is_counted = _known(config)
        offline = Offline(config, choices_of(options), Notebook(), meters)
        if is_counted:
            offline.fleet.totals.are_known = False
            complain(
                "totals are left out, since a file lacks the wraps and swaps before it; resend has them"
            )
        reading = Reading(options.file, source, offline)
        items: Iterable[Datagram | Entry | Problem]
        if not isinstance(reading.content, Records):
            takes_ipfix = any(each.protocol == IPFIX for each in config.settings.listeners)
            items = (
                iter(reading.content.items) if takes_ipfix else _from_meters(reading.content.items)
            )
        elif reading.content.entries:
            items = reading.content.entries(Known(config.directory, meters))
        else:
            raise CommandError(
                f"{options.file} holds {reading.content.kind}, and replay sends only records as "
                "meters have sent them: a capture, or an archive in IPFIX or JSON; decode reads this file"
            )
        datagrams: Iterator[Datagram | Entry] = reading.without_problems(items)
        # A journal of its own, so that it can run beside the daemon and leaves the real store alone.
        with (
            tempfile.TemporaryDirectory(prefix="tinyipfix-replay-") as folder,
            tqdm(total=size, unit="B", unit_scale=True, delay=1, miniters=0, disable=None) as bar,
        ):

            def show() -> None:
                bar.update(source.progress - bar.n)

            arguments = config, offline, reading, datagrams, Path(folder), options.timeout, show
            delivered = run_loop(_replay(*arguments))
    for remark in offline.remarks():
        reading.tell(remark)
    if isinstance(reading.content, Records):
        complain(f"{delivered} records delivered")
        return reading.status if delivered else 1
    ledger = offline.fleet.ledger
    complain(
        f"{delivered} records delivered, from {ledger.received} messages "
        f"({ledger.dropped.total()} dropped, {ledger.duplicate} duplicates, "
        f"{len(offline.fleet.held)} without a template)"
    )
    return reading.status if ledger.received else 1


def _from_meters(items: Iterable[Datagram | Problem]) -> Iterator[Datagram | Problem]:
    first, count = None, 0
    for each in items:
        if isinstance(each, Datagram) and each.protocol == IPFIX:
            first, count = first or each, count + 1
        else:
            yield each
    if first:
        cause = (
            f"left out: {count} messages of plain IPFIX, the first from {first.address}, which "
            "replay sends only if a listener has `protocol: ipfix`; decode reads them"
        )
        yield Problem(first.place, cause, fails=False)


def _known(config: Config) -> tuple[list[MeterState], bool]:
    """Return the stored templates and domains, so that the capture need not hold them, and whether
    the daemon has counted totals."""
    try:
        stored = read_contents(state_of(config) / FILE_NAME)
    except (StoreError, OSError) as error:
        complain(f"going on without the stored templates: {error}")
        return [], False
    meters = [state._replace(counter=MessageCounter().state) for state in stored.meters]
    return meters, has_counted(stored.notes)


class _Ids:
    """Gives records the same `id` in each replay, so that they replace themselves in a database."""

    def __init__(self) -> None:
        self._shifts: list[tuple[int, int]] = [(0, 0)]
        """Each is a position in the replay's journal, and the `shift` of the entries from there on."""

    def give(self, journal: Journal, run: int, number: int) -> None:
        """The journal's next record is to have this `id`."""
        journal.run = run
        if (shift := number - journal.head) != self._shifts[-1][1]:
            self._shifts.append((journal.head, shift))
            if len(self._shifts) % _AHEAD_AT_MOST == 0:
                del self._shifts[: self._index(journal.floor)]

    def _index(self, position: int) -> int:
        return max(0, bisect_right(self._shifts, position, key=lambda each: each[0]) - 1)

    def shifted(self, entry: Entry) -> Entry:
        return replace(entry, shift=self._shifts[self._index(entry.first)][1])


def _receive(datagram: Datagram, offline: Offline, reading: Reading) -> None:
    for notice in offline.receive(datagram):
        if isinstance(notice, Problem):
            reading.tell(notice)
        else:
            PROCESS.log(notice.level, notice.event, {"at": datagram.place, **notice.details})


async def _replay(
    config: Config,
    offline: Offline,
    reading: Reading,
    datagrams: Iterator[Datagram | Entry],
    folder: Path,
    timeout: float,
    show: Callable[[], None],
) -> int:
    """Returns the number of records."""
    ids = _Ids()
    store = Store(*await load_store(folder), everything=offline.fleet.everything, dated=ids.shifted)
    pipeline, deliveries = Pipeline(offline.fleet, store, expires=False), Deliveries(store)
    await config.configure_outputs(deliveries)
    pipeline.configure(config)
    store.limits.max_size, store.limits.memory = 2**60, max(store.limits.memory, 2**25)
    store.syncer.set_interval(0.1)  # Reading waits for what a file has synced.
    reader = Worker("reader")  # A pipe or tshark may take its time, and the outputs must go on.
    writer = asyncio.create_task(store.writer.run())
    try:
        while batch := await reader.run(lambda: list(islice(datagrams, _FLUSH_EVERY))):
            for each in batch:
                if isinstance(each, Entry):
                    offline.receive_archived(each)
                    ids.give(store.journal, each.run, each.shift)
                    pipeline.flush()
                else:
                    _receive(each, offline, reading)
            changes = offline.fleet.take_changes(clock.now())
            if changes.batches and not store.journal.head:
                ids.give(store.journal, run_of_capture(*changes.batches[0][:2]), 0)
            pipeline.flush(changes)
            await _catch_up(deliveries, _AHEAD_AT_MOST, timeout, show)
        for output in deliveries.all:
            output.complete()
        await _catch_up(deliveries, 0, timeout, show)
    finally:
        reader.close()
        await deliveries.stop(config.settings.shutdown_timeout)
        writer.cancel()
        await pipeline.close()
    _give_up_on_backlog(deliveries)
    return store.journal.appended


async def _catch_up(
    deliveries: Deliveries,
    allowed: int,
    timeout: float,
    show: Callable[[], None],
) -> None:
    least, since = None, time.monotonic()
    show()
    await asyncio.sleep(0)
    while (backlog := max(o.backlog for o in deliveries.all)) > allowed:
        if least is None or backlog < least:
            least, since = backlog, time.monotonic()
        elif time.monotonic() - since > timeout:
            _give_up_on_backlog(deliveries)
        show()
        await asyncio.sleep(0.01)


def _give_up_on_backlog(deliveries: Deliveries) -> None:
    stuck = [o for o in deliveries.all if o.backlog]
    if stuck:
        causes = (f"{o.route.name} ({o.last_error or 'it is too slow'})" for o in stuck)
        raise CommandError(f"the replay is incomplete; not all reached {', '.join(causes)}")
