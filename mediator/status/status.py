"""The daemon's state as plain data, for `status`, the admin server and the metrics."""

import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from mediator import __version__
from mediator.core.fleet import Fleet
from mediator.listeners.base import Listener, Site
from mediator.listeners.poll import Poller
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.outputs.delivery.output import Output
from mediator.status.meter_search import MeterSearch
from mediator.status.meter_table import MeterTable
from mediator.status.sites import Relaying, sites_of
from mediator.store.disk import PATIENCE
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import health
from mediator.trouble.log_queue import LOG_QUEUE
from mediator.wire.ipfix.values import arrival_time


class Input(Protocol):
    """A configured listener, open or not."""

    site: Site
    listener: Listener | None
    stale: str | None

    @property
    def trouble(self) -> str | None: ...

    @property
    def protocol(self) -> str: ...

    @property
    def settings(self) -> Relaying: ...

    @property
    def refused(self) -> Mapping[str, int]: ...


class Status:
    """Gathers health and the counts from the listeners, the core, the store and the outputs."""

    def __init__(
        self,
        fleet: Fleet,
        store: Store,
        inputs: Callable[[], Sequence[Input]],
        deliveries: Deliveries,
        meters: MeterTable,
        search: MeterSearch,
    ) -> None:
        self.meters, self.search = meters, search
        self.reloads = 0
        self.reload_error: str | None = None
        self.reload_began: float | None = None
        self.history: Callable[[], Awaitable[dict[str, Any] | None]] | None = None
        """Once there is a history, this describes it."""
        self._fleet, self._store, self._inputs, self._deliveries = fleet, store, inputs, deliveries
        self._started = clock.now()

    async def health(self) -> dict[str, Any]:
        """The status is `failing` if records cannot be taken in and kept; `ok` only if they get
        through."""
        waiting = await self.meters.kept_waiting()
        store = self._store
        problems = [f"the store cannot be written: {store.trouble}"] if store.trouble else []
        problems += [
            f"listener {e.site.endpoint} is down: {e.trouble}" for e in self._inputs() if e.trouble
        ]
        problems += [
            f"listener {e.site.endpoint} still uses its old certificate or keys: {e.stale}"
            for e in self._inputs()
            if e.stale
        ]
        for output in self._deliveries.all:
            if (state := _state(output)) in ("down", "failover"):
                what = "is on a standby" if state == "failover" else "is down"
                problems.append(
                    f"output {output.route.name} {what}: {output.last_error or 'connecting'}"
                )
            if stall := output.stall:
                problems.append(f"output {output.route.name} makes no progress: {stall}")
        if waiting:
            others = "meter" if len(waiting) == 2 else "meters"
            more = f" and {len(waiting) - 1} more {others}" if len(waiting) > 1 else ""
            remedy = "reboot the meter, pre-share its template, or forget it"
            problems.append(f"data from {waiting[0]}{more} waits for a template: {remedy}")
        if not clock.is_set():
            remedy = "set it, as with NTP, or records may leave with a wrong date"
            problems.append(
                f"the clock is not set, and reads {arrival_time(clock.wall())}: {remedy}"
            )
        if cause := LOG_QUEUE.trouble:
            problems.append(
                f"the log cannot be written: {cause}; {LOG_QUEUE.left_out} lines were left out"
            )
        problems += health.recent()
        if self.reload_began and (seconds := time.monotonic() - self.reload_began) > PATIENCE:
            problems.append(f"a reload has not ended after {seconds:.0f} s; a file may hang")
        if self.reload_error:
            problems.append(f"the last reload was refused: {self.reload_error}")
        status = "degraded" if problems else "ok"
        if store.trouble or not any(each.listener for each in self._inputs()):
            status = "failing"
        return {"status": status, "problems": problems}

    async def snapshot(self) -> dict[str, Any]:
        clock.look()
        meters = await self.meters.states.counts()
        outputs = [await self._output(output) for output in self._deliveries.all]
        history = await self.history() if self.history else None
        fleet, store = self._fleet, self._store
        ledger = fleet.ledger
        return {
            "version": __version__,
            "started": arrival_time(clock.date(self._started)),
            "time": arrival_time(clock.date(clock.now())),
            "timezone": str(fleet.directory.zone),
            **await self.health(),
            "reloads": self.reloads,
            "reloadRefused": self.reload_error is not None,
            "logLinesLeftOut": LOG_QUEUE.left_out,
            "messages": {
                "received": ledger.received,
                "forwarded": ledger.forwarded,
                "template": ledger.template,
                "held": len(fleet.held),
                "duplicate": ledger.duplicate,
                "dropped": dict(ledger.dropped),
                "skippedParts": dict(ledger.skipped),
            },
            "meters": meters,
            "journal": {
                "records": store.journal.appended,
                "bytes": store.size,
                "maxBytes": store.limits.max_size,
                "unwrittenBytes": store.unsafe_size,
                "writable": store.trouble is None,
            },
            "history": history,
            "listeners": [_listener(each) for each in self._inputs()],
            "sites": sites_of(fleet, [(e.settings, e.listener) for e in self._inputs()]),
            "outputs": outputs,
            "removedOutputs": [
                {
                    "name": cursor.name,
                    "backlogRecords": cursor.backlog(store.journal.head),
                    "keptSeconds": round(left),
                }
                for cursor, left in store.roster.removed().items()
            ],
        }

    async def _output(self, output: Output) -> dict[str, Any]:
        state = _state(output)
        due = output.batch and output.batch.due
        oldest = await self._store.reader.time_at(output.waits_from)
        return {
            "name": output.route.name,
            "url": str((output.destination or output.destinations[0]).endpoint),
            "format": output.route.settings.format_name,
            "state": state,
            "cause": output.last_error if state in ("down", "failover") else None,
            "nextAttemptSeconds": _next_attempt(output) if state in ("down", "failover") else None,
            "backlogRecords": output.backlog,
            "backlogSeconds": clock.since(oldest) / 1000 if oldest else 0,
            "missedRecords": output.cursor.missed,
            "skippedRecords": output.context.skipped,
            "leftOutRecords": output.reduced.left_out if output.reduced else 0,
            "lateRecords": output.reduced.late.count if output.reduced else 0,
            "sessions": output.sessions,
            "failures": output.failures,
            "sentBytes": output.context.sent_octets,
            "bytesAMonth": output.octets_a_month,
            "batchSeconds": output.route.settings.batch or 0,
            "nextBatch": arrival_time(int(due * 1000)) if due else None,
            "resends": [
                {"records": each.records, "share": round(each.share, 4)}
                for each in output.cursor.resends
            ],
        }


def _state(output: Output) -> str:
    if not output.is_up:
        return "down"
    if output.destination is None:
        return "waiting" if output.is_gathering else "connecting"
    return "connected" if output.destination is output.destinations[0] else "failover"


def _next_attempt(output: Output) -> float:
    """Return the seconds until it dials again, or on a standby tries a better URL. It is 0 meanwhile."""
    wanted = output.destinations
    if output.destination:
        wanted = wanted[: wanted.index(output.destination)]
    return round(min((each.pace.left for each in wanted), default=0), 1)


def _listener(each: Input) -> dict[str, Any]:
    listener, endpoint = each.listener, each.site.endpoint
    return {
        "url": str(
            replace(endpoint, port=listener.port) if listener and endpoint.port == 0 else endpoint
        ),
        "interface": getattr(each.site.keys, "interface", None),
        "protocol": each.protocol,
        "state": "listening" if listener and not each.trouble else "down",
        "cause": each.trouble,
        "port": listener.port if listener else None,
        "connections": listener.connections if listener else 0,
        "connectionsClosed": dict(each.refused),
        "kernelDrops": listener.kernel_drops() if listener else 0,
        "poll": _poll(listener) if isinstance(listener, Poller) else None,
    }


def _poll(poller: Poller) -> dict[str, Any]:
    state, at = "waiting", poller.answered_at
    if poller.cause:
        state = "failing"
    elif at is not None:
        state = "answering"
    return {
        "state": state,
        "cause": poller.cause,
        "lastAnswer": None if at is None else arrival_time(clock.date(at)),
    }
