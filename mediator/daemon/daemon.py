"""The daemon's life: start, reload, stop."""

import asyncio
import contextlib
import importlib
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from functools import partial
from typing import TYPE_CHECKING

import structlog

from mediator import __version__
from mediator.config.load import Config, load
from mediator.config.mistakes import ConfigError
from mediator.daemon import bugs, dating, logs, systemd
from mediator.daemon.admin import Admin, Plan, plan_admin, rehearse_admin
from mediator.daemon.control import ControlServer
from mediator.daemon.inputs import Inputs, ListenError, rehearse
from mediator.daemon.pipeline import Pipeline
from mediator.daemon.resends import Resends
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.status.meter_search import MeterSearch
from mediator.status.meter_table import MeterTable
from mediator.status.status import Status
from mediator.store.cursor import HISTORY
from mediator.store.errors import StoreError
from mediator.system import clock
from mediator.system.folder_watch import FolderWatch
from mediator.system.garbage import GARBAGE
from mediator.system.loop import start_task
from mediator.system.sockets import allow_many_sockets
from mediator.system.worker import in_thread
from mediator.trouble import kinds
from mediator.trouble.log_queue import LOG_QUEUE
from mediator.trouble.process import report

if TYPE_CHECKING:
    from mediator.daemon.past import Past

_STORE_CLOSES_WITHIN = 20
_DELETING_TAKES = 0.5
"""Whoever deletes the whole state folder gets so many seconds to finish, before it is made again."""

log = structlog.get_logger()


class Signals:
    """The signals that have come. They are kept from the start, until the daemon can follow them."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.reloads: asyncio.Queue[asyncio.Event | None] = asyncio.Queue()
        """Whoever waits for a reload puts an event here, which is set when that has ended."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self.reloads.put_nowait, None)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop.set)


class Daemon:
    """Wires the stages together, keeps their chores running, and follows the signals."""

    def __init__(
        self,
        config: Config,
        pipeline: Pipeline,
        inherited: list[socket.socket],
        log_overrides: tuple[str | None, str | None],
        signals: Signals,
    ) -> None:
        self._signals = signals
        self._config, self._pipeline, self._log_overrides = config, pipeline, log_overrides
        self._inputs = Inputs(pipeline, inherited)
        meters = MeterTable(pipeline.fleet, lambda: pipeline.recent)
        search = MeterSearch(pipeline.fleet, meters, lambda: pipeline.watch)
        self._deliveries = Deliveries(pipeline.store, meters)
        self._status = Status(
            pipeline.fleet,
            pipeline.store,
            lambda: self._inputs.all,
            self._deliveries,
            meters,
            search,
        )
        self._admin = Admin(self._status, self._kept_past)
        self._changing = asyncio.Lock()
        self._past: Past | None = None
        self._tasks: list[asyncio.Future[None]] = []
        resends = Resends(self._deliveries, self._reloaded)
        self._control = ControlServer(config.state_dir, pipeline, self._status, resends)

    async def run(self) -> None:
        store, totals = self._pipeline.store, self._pipeline.fleet.totals
        chores: tuple[Callable[[], Coroutine[None, None, None]], ...] = (
            store.writer.run,
            store.syncer.run,
            self._pipeline.save_counts_forever,
            partial(dating.watch, store, totals, self._deliveries, clock.correction()),
            systemd.feed_watchdog,
            self._keep_folder,
            self._follow_reloads,
        )
        tasks = self._tasks = [bugs.watch()]
        try:
            # What can fail comes first, so that a start that fails has changed nothing. No listener
            # reads before the next wait, and by then the cursors are there.
            backlog_since = await self._pipeline.backlog_since()
            await self._prepare_history(self._config)
            await self._apply(self._config, await plan_admin(self._config.settings.admin))
            self._configure_history()
            await self._config.configure_outputs(self._deliveries)
            self._pipeline.configure(self._config, backlog_since)
            await store.writer.commit()  # This notes the start, and syncs.
            await self._control.open()
            tasks += [asyncio.create_task(chore()) for chore in chores]
            fleet = self._pipeline.fleet
            log.info("ready", meters=len(fleet.meters), held=len(fleet.held))
            systemd.notify("READY=1")
            tasks.append(asyncio.create_task(self._wait_for_stop()))
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for each in done:
                each.result()  # A chore ends only by a bug, which must end the process.
        finally:
            systemd.notify("STOPPING=1")
            await self._control.close()
            await self._inputs.close()
            await self._deliveries.stop(self._config.settings.shutdown_timeout)
            for task in tasks:
                task.cancel()
            await self._admin.stop()

    async def _wait_for_stop(self) -> None:
        """A stop waits for a reload that is changing things, but not for one that is reading files."""
        await self._signals.stop.wait()
        await self._changing.acquire()
        log.info("stopping")

    async def _keep_folder(self) -> None:
        """Put back what is deleted from the state folder, even if no record comes to show it."""
        with contextlib.closing(FolderWatch()) as watch:
            while True:
                await watch.follow(self._config.state_dir)
                await watch.has_changed.wait()
                await asyncio.sleep(_DELETING_TAKES)
                watch.has_changed.clear()
                try:
                    await self._pipeline.store.mend()
                except (StoreError, OSError):  # The writer meets this too, and reports it.
                    watch.has_changed.set()
                else:
                    await self._control.open()

    async def _prepare_history(self, config: Config) -> None:
        """A history that has just been turned off has still to pack its last records."""
        pipeline = self._pipeline
        if not self._past and (
            config.settings.history or HISTORY in pipeline.store.journal.cursors
        ):
            module = await in_thread(importlib.import_module, "mediator.daemon.past")
            self._past = module.Past(pipeline.fleet, pipeline.store)

    def _configure_history(self) -> None:
        if not self._past:
            return
        self._past.configure(self._config.settings.history)
        if self._status.history is None:
            self._status.history = self._past.keeper.status
            self._tasks.append(start_task(self._past.keeper.run()))

    def _kept_past(self) -> "Past":
        if not self._past:
            raise LookupError(
                "no history is kept; add `history: {keep: 400d}` to the configuration"
            )
        return self._past

    async def _reloaded(self) -> str | None:
        """Reload, and return the first mistake if that is refused."""
        self._signals.reloads.put_nowait(ended := asyncio.Event())
        await ended.wait()
        return self._status.reload_error

    async def _follow_reloads(self) -> None:
        while True:
            ended = await self._signals.reloads.get()
            systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            self._status.reload_began = time.monotonic()
            await self._reload()
            self._status.reload_began = None
            self._status.reloads += 1
            self._deliveries.hurry()
            if ended:
                ended.set()
            systemd.notify(
                "READY=1",
                f"STATUS={'Reload refused; see the log' * bool(self._status.reload_error)}",
            )

    async def _reload(self) -> None:
        try:
            config = await in_thread(load, self._config.path)
            if config.state_dir != self._config.state_dir:
                raise ListenError("state_dir cannot change without a restart")
            admin = await plan_admin(config.settings.admin)
            await self._prepare_history(config)
            async with self._changing:
                backlog_since = await self._pipeline.backlog_since()
                await self._apply(config, admin)
                self._config, self._status.reload_error = config, None
                configure_logs(config, *self._log_overrides)
                self._pipeline.configure(config, backlog_since)
                self._configure_history()
                await config.configure_outputs(self._deliveries)
        except (ConfigError, ListenError) as error:
            for line in str(error).splitlines():
                report(kinds.RELOAD_REFUSED, mistake=line)
            self._status.reload_error = str(error).splitlines()[0]
            await in_thread(self._inputs.fetch_files)
            async with self._changing:
                for each in self._inputs.all:  # A mistake elsewhere must not hold up a revocation.
                    each.read_files()
        else:
            log.info("configuration reloaded", file=str(config.path))

    async def _apply(self, config: Config, admin: Plan | None) -> None:
        """Open what can fail. Raises ListenError, and then all is as it was."""
        settings = config.settings
        async with self._admin.changing(admin):
            self._inputs.configure(settings.listeners, settings.limits)


def _rehearse(config: Config, inherited: list[socket.socket]) -> None:
    """Opening the store may migrate or repair it, which a start that is bound to fail must not."""
    rehearse(config.settings.listeners, inherited)
    if config.settings.admin:
        rehearse_admin(config.settings.admin)


def configure_logs(config: Config, level: str | None, style: str | None) -> None:
    settings = config.settings.log
    logs.configure(level or settings.level, style or settings.format, LOG_QUEUE.put)
    for warning in config.warnings:
        report(kinds.DOUBTFUL_SETTING, warning=warning)


async def run(config: Config, level: str | None, style: str | None) -> None:
    """Raises StoreError or ListenError if it cannot start, and BugError if it cannot go on."""
    signals = Signals()
    configure_logs(config, level, style)
    log.info("starting", version=__version__, state_dir=str(config.state_dir))
    allow_many_sockets()  # Each connection and each relayed meter needs one.
    inherited = systemd.inherited_sockets()
    pipeline = await Pipeline.open(config.state_dir, partial(_rehearse, config, inherited))
    GARBAGE.settle()
    try:
        await Daemon(config, pipeline, inherited, (level, style), signals).run()
    finally:
        try:
            async with asyncio.timeout(_STORE_CLOSES_WITHIN):
                await pipeline.close()
        except TimeoutError:
            report(kinds.DISK_HANGS)
    log.info("stopped")
