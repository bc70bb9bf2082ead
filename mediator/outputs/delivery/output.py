"""Taking one cursor through the journal to a collector, for as long as the daemon runs."""

import asyncio
import time
from typing import TYPE_CHECKING

import structlog

from mediator.model.directory import Directory
from mediator.model.selection import Selection
from mediator.outputs.context import Context, Gateway
from mediator.outputs.delivery.batch import Batching
from mediator.outputs.delivery.destination import Connected, Destination, connect
from mediator.outputs.delivery.failover import Failover
from mediator.outputs.delivery.feed import JournalFeed
from mediator.outputs.delivery.lane import Lane
from mediator.outputs.delivery.pump import Pump
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import ClosedError, RefusalError, RenewalError
from mediator.outputs.per_meter import PerMeter
from mediator.store.store import Store
from mediator.system.loop import start_task
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter

if TYPE_CHECKING:
    from mediator.outputs.delivery.reduced import ReducedFeed

_MONTH = 30 * 86_400

log = structlog.get_logger()


class Output:
    """The task of one route. It runs one session after another, until it is stopped.

    `Failover` chooses where each session goes, and `Pump` feeds it. In a `Lane`, `Positions` moves
    the cursor, and `Refusals` finds a record that the peer will not take.
    """

    def __init__(self, route: Route, store: Store, directory: Directory, gateway: Gateway) -> None:
        self.route, self._journal = route, store.journal
        self.cursor = cursor = store.journal.cursors[route.name]
        self.destination: Destination | None = None
        """It is connected to this one now."""
        self.sessions = 0
        only = route.settings.only
        self.context = context = Context(
            directory,
            Reporter(PROCESS, output=route.name),
            gaps=cursor.gaps,
            document=route.settings.encoder,
            identity=f"{gateway.store}{gateway.machine} {route.name}",
            gateway=gateway,
            only=PerMeter(Selection(only).includes) if only else None,
        )
        route.settings.encoder.output_starts(context)
        self.use(directory)
        cursor.takes = route.takes(context.includes)
        self._woken = asyncio.Event()
        self._failover = Failover(route, context, self._woken)
        self.destinations = self._failover.destinations
        # A replay has no reason to wait.
        context.batch = route.settings.batch or 0
        context.is_batched = bool(route.settings.batch and gateway.present)
        self.batch: Batching | None = None
        self.reduced: ReducedFeed | None = None
        if route.settings.is_reduced:
            self._reduce(store)
        else:
            self._lane = Lane(route, JournalFeed(store), cursor, context)
            if context.is_batched:
                self.batch = Batching(route, store, cursor, context, self._woken)
        self.is_gathering = context.is_batched
        """It waits for its next batch, and does not dial."""
        self._failures_before = 0
        """It had failed so often when its last batch was through."""
        self._began_at = self._batch_ended_at = time.monotonic()
        self._pump = Pump(
            route,
            store,
            self._lane,
            self.batch,
            self.reduced,
            context,
            self._failover,
            self._woken,
            self._announce,
        )
        self._task = start_task(self._run())

    def _reduce(self, store: Store) -> None:
        from mediator.outputs.delivery.reduced import ReducedFeed  # noqa: PLC0415
        from mediator.outputs.delivery.reduced_batch import ReducedBatching  # noqa: PLC0415

        route, context = self.route, self.context
        self.reduced = feed = ReducedFeed(route, store, self.cursor, context)
        self._lane = Lane(route, feed, feed.cursor, context)
        if context.is_batched:
            self.batch = ReducedBatching(route, store, feed, context, self._woken)

    def use(self, directory: Directory) -> None:
        """Take the names and profiles of a start or a reload."""
        if self.route.settings.every:
            from mediator.outputs.reduction.stand_ins import Telling  # noqa: PLC0415

            directory = Telling(directory)
        self.context.directory = directory

    def complete(self) -> None:
        """A replay has no more records, so the last intervals of `every` are over."""
        if self.reduced:
            self.reduced.end()
            self._woken.set()

    @property
    def waits_from(self) -> int:
        """Return the first position of its backlog."""
        return self.reduced.waits_from if self.reduced else self.cursor.acknowledged

    @property
    def backlog(self) -> int:
        """Return how many records wait for the peer. Those in an open interval of `every` do not."""
        head = self._journal.head
        records = min(self.cursor.backlog(head), head - self.waits_from)
        return max(records, 1) if self.reduced and not self.reduced.is_through else records

    @property
    def is_up(self) -> bool:
        """After a failure a new connection is not enough. Something must get through it."""
        if self.destination is None:
            return self.batch is not None and self.failures == self._failures_before
        return not self.destination.is_failing

    @property
    def failures(self) -> int:
        return sum(each.failures for each in self.destinations)

    @property
    def last_error(self) -> str | None:
        return max(self.destinations, key=lambda each: each.failed_at).last_error

    @property
    def stall(self) -> str | None:
        if not (self.destination and (seconds := self._at_work.positions.progress.stalled_for)):
            return None
        return f"nothing new has been taken for {seconds:.0f} s; the peer hangs, or is slow"

    @property
    def octets_a_month(self) -> int:
        """Return what it would send in 30 days, at its pace so far. Only whole batches tell that."""
        seconds = (self._batch_ended_at if self.batch else time.monotonic()) - self._began_at
        return round(
            self.context.sent_octets * _MONTH / max(seconds, self.route.settings.batch or 1)
        )

    @property
    def _at_work(self) -> Lane:
        """Return the lane whose turn it is, or was when the session failed."""
        resender = self._pump.resender
        return resender.lane if resender and self.context.is_resending else self._lane

    @property
    def _delivered(self) -> int:
        """This grows with all that the peer takes for good."""
        resender = self._pump.resender
        resent = resender.lane.cursor.keep if resender and self.reduced else 0
        resent += sum(each.position for each in self.cursor.resends)
        return self._lane.cursor.acknowledged + resent

    def wake(self) -> None:
        self._woken.set()

    def hurry(self) -> None:
        """Try again now, whatever wait a failure has caused."""
        for each in self.destinations:
            each.hurry()
        if self._pump.resender:
            self._pump.resender.hurry()
        self._woken.set()

    async def stop(self, within: float, *, flush: bool = True) -> None:
        """Send the backlog for part of the time if asked to; the rest is for acknowledgements."""
        self.context.stop_at = time.monotonic() + (within / 2 if flush else 0)
        self._woken.set()
        if self.destination is None and flush and self.last_error is None:
            # A first attempt to connect may be under way.
            await asyncio.wait([self._task], timeout=min(0.2, within))
        if self.destination is not None:
            await asyncio.wait([self._task], timeout=within)
        self._task.cancel()
        await asyncio.wait([self._task])
        self.cursor.taken = 0  # What a reduction had in memory goes with it.

    async def _run(self) -> None:
        self._journal.readers.add(self._woken)
        try:
            better, is_news = None, not self.batch
            await self._wait_for_batch()
            while True:
                destination, session = better or await connect(self.destinations)
                if (is_news or better) and not destination.is_failing:
                    self._announce(destination)
                self.destination = destination
                self.sessions += 1
                began_at = self._delivered
                better, cause = await self._serve(destination, session)
                is_news = not isinstance(cause, RenewalError)
                if cause is None and self.context.stop_at is not None:
                    return
                if cause is None:
                    await self._end_batch(destination, better)
                    better, is_news = None, False
                    continue
                if is_news:
                    self.destination = None
                    destination.ended(cause, has_delivered=self._delivered > began_at)
                    if await self._at_work.refusals.ended(destination, cause):
                        destination.search_on()
                    else:
                        self._pause_resend(destination, cause)
                else:
                    destination.pace.hurry()
                if self.context.must_stop() or (is_news and self.context.stop_at is not None):
                    return
        finally:
            self.destination = None
            self._journal.readers.discard(self._woken)

    async def _end_batch(self, destination: Destination, better: Connected | None) -> None:
        self.destination, self._failures_before = None, self.failures
        self._batch_ended_at = time.monotonic()
        destination.pace.start_over()
        destination.pace.hurry()
        if better:
            await better.session.release()
        await self._wait_for_batch()

    async def _wait_for_batch(self) -> None:
        if self.batch:
            self.is_gathering = True
            await self.batch.wait()
            self.is_gathering = False
            self._lane.positions.progress.moved_at = time.monotonic()  # That wait was no stall.

    def _announce(self, destination: Destination) -> None:
        # A connection that flaps must not fill the log.
        if not any(each.is_muted for each in self.destinations):
            url = str(destination.endpoint)
            log.info("connected", output=self.route.name, url=url, backlog=self.backlog)

    async def _serve(
        self, destination: Destination, session: Session
    ) -> tuple[Connected | None, Exception | None]:
        """Run one session. Return a better one if that has come up, and why this one has ended."""
        self._lane.positions.begin(session)
        self._failover.begin(destination)
        cause: Exception | None = None
        is_clean = False
        try:
            try:
                await self._feed(destination, session)
            except (ClosedError, RenewalError, RefusalError) as error:
                cause = error
            try:
                await session.finish()
            except RenewalError as error:  # Even at a stop, the rest then goes to a new session.
                cause = cause or error
            except (ClosedError, RefusalError):
                pass
            is_clean = True
        except MemoryError:
            raise
        except Exception as error:  # That includes our own bugs, for the other outputs must go on.
            cause = error
        finally:
            better = self._failover.end()
            try:
                await session.release()
            finally:  # The cursor is set right even if the stop's time runs out just now.
                self._go_back(is_clean, cause)
                if self._pump.resender:
                    self._pump.resender.leave()
        return better, cause

    async def _feed(self, destination: Destination, session: Session) -> None:
        """Run the pump. If a refusal leaves the connection open, the search for its cause uses that."""
        while True:
            try:
                return await self._pump.run(destination, session)
            except RefusalError as refusal:
                if not await session.outlives_refusal():
                    raise
                self._go_back(True, refusal)
                session.resume()
                if not await self._at_work.refusals.ended(destination, refusal):
                    raise

    def _pause_resend(self, destination: Destination, cause: Exception) -> None:
        """A peer may fail only on the past, which must not keep the output down. So the resend's
        pause takes over from the output's growing wait."""
        resender = self._pump.resender
        if resender and self.context.is_resending and resender.pause(cause) > destination.pace.left:
            destination.pace.start_over()

    def _go_back(self, is_clean: bool, cause: Exception | None) -> None:
        self._at_work.give_up()
        self._lane.positions.rewind(is_clean, cause)
        if self._pump.resender:
            self._pump.resender.rewind(is_clean, cause)
