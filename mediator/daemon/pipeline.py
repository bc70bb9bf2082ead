"""The core joined to the store."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path

from mediator.config.load import Config
from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.core.tinyipfix.data import release_pre_shared
from mediator.daemon import dating
from mediator.model.identity import Identity
from mediator.model.meter_clock import MeterClock
from mediator.model.state import Changes
from mediator.status.recent import RecentRecords
from mediator.status.silence import NOTHING_YET
from mediator.status.watch import Watch
from mediator.store.store import Receipt, Store, load
from mediator.system import clock
from mediator.system.clock import now
from mediator.trouble import health, kinds, of_meters
from mediator.trouble.process import PROCESS, report

_SAVE_COUNTS_AFTER = 60
_COUNTS_PER_SECOND = 100
_SLICE = 1000
_PATIENCE = 60
_TOTALS_EVERY = 0.1


class Pipeline:
    """Hands what the fleet has done to the store and the page, and runs the fleet's timers."""

    def __init__(self, fleet: Fleet, store: Store, *, expires: bool = True) -> None:
        """If it `expires`, held data ages by the clock, which it must not do in a replay."""
        self.fleet, self.store = fleet, store
        self.recent: RecentRecords | None = None
        self.watch: Watch | None = None
        self._expires, self._has_started = expires, False
        self._heard = asyncio.Event()
        self._saved_until = now()
        self._expiry: asyncio.TimerHandle | None = None
        self._saving: asyncio.TimerHandle | None = None

    @staticmethod
    async def open(folder: Path, first: Callable[[], None]) -> "Pipeline":
        disk, contents = await load(folder, first)
        step = dating.resume(contents)
        fleet = Fleet(contents.meters, contents.held, PROCESS, contents.notes, clock.record_date)
        store = Store(
            disk, contents, everything=fleet.everything, boots=clock.boots, dated=dating.dated
        )
        if step:
            await dating.settle_step(store, fleet.totals, dating.first_unsent(store), step)
        pipeline = Pipeline(fleet, store)
        if contents.is_running:
            report(kinds.UNCLEAN_START)
            pipeline._saved_until = 0
            for meter in pipeline.fleet.meters.values():
                meter.counter.doubt()
        if not (contents.meters or contents.held):
            asyncio.get_running_loop().call_later(_PATIENCE, pipeline._report_silence)
        return pipeline

    def _report_silence(self) -> None:
        if not (self.fleet.meters or self.fleet.held):
            report(kinds.NO_METER_YET, hint=NOTHING_YET)

    async def backlog_since(self) -> int | None:
        """Return when the oldest record arrived that no output has delivered, if there is one."""
        cursors = self.store.journal.of_outputs
        furthest = max(cursors, key=lambda each: each.acknowledged, default=None)
        return await self.store.reader.time_at(furthest.acknowledged) if furthest else None

    def configure(self, config: Config, backlog_since: int | None = None) -> None:
        config.configure_fleet(self.fleet, clock.record_date(backlog_since or now() + 1))
        self.store.limits.max_size = config.settings.journal.max_size
        self.store.limits.memory = config.settings.journal.memory
        self.store.syncer.set_interval(config.settings.journal.sync_interval)
        health.remembered_for = config.settings.degraded_for
        self._keep_recent(config.settings.shows_latest or config.directory.has_alarms)
        self.watch = (
            Watch(self.fleet, self.recent) if config.settings.admin and self.recent else None
        )
        release_pre_shared(self.fleet, now())
        self._expire()

    def _keep_recent(self, is_wanted: bool) -> None:
        if is_wanted and not self.recent:
            self.recent = RecentRecords(self._clock_of)
            for meter in self.fleet.meters.values():
                self.recent.restore(meter.identity, meter.latest or "")
        elif not is_wanted:
            self.recent = None

    def _clock_of(self, identity: Identity) -> MeterClock | None:
        meter = self.fleet.meters.get(identity)
        return self.fleet.rule_of(meter).clock if meter else None

    def keep_promises(self, acknowledges: bool) -> None:
        """Say whether any listener acknowledges. Held data from a run that had one counts as
        promised."""
        if self.store.keep_promises(acknowledges) and not self._has_started:
            self.fleet.held.promised.update(self.fleet.held.meters())
        self._has_started = True

    def flush(self, changes: Changes | None = None) -> Changes:
        """Pass on all that the core has done, unless the caller has taken it already, and return it."""
        clock.look()
        changes = changes or self.fleet.take_changes(now())
        self.store.apply(changes)
        if self.recent:
            for batch in changes.batches:
                self.recent.note(batch)
            for identity, state in changes.meters.items():
                if state is None:
                    self.recent.forget(identity)
        if self.watch:
            for batch in changes.batches:
                self.watch.note(batch)
        if not self._heard.is_set() and self.fleet.ledger.received > len(self.fleet.held):
            self._heard.set()
        if self.fleet.held.size and self._expiry is None and self._expires:
            self._expiry = asyncio.get_running_loop().call_later(0, self._expire)
        if self.fleet.totals.risen and self._saving is None:
            self._saving = asyncio.get_running_loop().call_later(_TOTALS_EVERY, self._save_totals)
        return changes

    def _save_totals(self) -> None:
        self._saving = None
        self.flush()

    async def forget(self, identities: Sequence[Identity]) -> None:
        for at in range(0, len(identities), _SLICE):
            for identity in identities[at : at + _SLICE]:
                self.fleet.forget(identity)
                of_meters.forget(identity)
            self.flush()
            await self.store.are_kept([Receipt(0, needs_disk=True)])

    def _expire(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry = None
        if self._expires and (due := self.fleet.expire(now())):
            delay = max((due - now()) / 1000, 0.1)
            self._expiry = asyncio.get_running_loop().call_later(delay, self._expire)
        self.flush()

    async def save_counts_forever(self) -> None:
        """When a meter was heard is no record, so it is saved seldom, to spare the SD card."""
        while True:
            await self._heard.wait()
            await asyncio.sleep(
                max(_SAVE_COUNTS_AFTER, len(self.fleet.meters) / _COUNTS_PER_SECOND)
            )
            self._heard.clear()
            await self.save_counts(pause=0.05)

    async def save_counts(self, pause: float = 0) -> None:
        started, meters = now(), list(self.fleet.meters.values())
        for at in range(0, len(meters), _SLICE):
            current = (
                m for m in meters[at : at + _SLICE] if self.fleet.meters.get(m.identity) is m
            )
            heard = [m for m in current if self._last_news(m) >= self._saved_until]
            for meter in heard:
                meter.latest = self.recent.packed(meter.identity) if self.recent else None
            self.store.save_statistics(meter.state for meter in heard)
            await asyncio.sleep(pause)
        self._saved_until = started

    def _last_news(self, meter: Meter) -> int:
        """A relayed meter was heard some time before its gateway has told of it."""
        return (self.fleet.site_of(meter.identity) or meter).last_heard

    async def close(self) -> None:
        for timer in filter(None, (self._expiry, self._saving)):
            timer.cancel()
        clock.look()
        await self.save_counts()
        if self.fleet.totals.is_needed:
            self.store.apply(Changes(notes=self.fleet.totals.everything()))
        await self.store.close()
