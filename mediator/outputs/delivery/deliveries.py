"""The configured outputs: started, changed at a reload, and stopped."""

import asyncio
import contextlib
from collections.abc import Sequence
from pathlib import Path

import structlog

from mediator.model.directory import Directory
from mediator.outputs.context import Gateway, Present
from mediator.outputs.delivery.output import Output
from mediator.outputs.delivery.route import REDUCED, routes
from mediator.outputs.settings import OutputSettings
from mediator.store.store import Store
from mediator.system import clock

log = structlog.get_logger()


class Deliveries:
    """Keeps one `Output` running for each route of the configuration."""

    def __init__(self, store: Store, present: Present | None = None) -> None:
        self.all: list[Output] = []
        machine = ""
        # The machine's ID tells apart the copies of a store on two machines.
        with contextlib.suppress(OSError):
            machine = Path("/etc/machine-id").read_bytes().hex()
        self.store, self._gateway = (
            store,
            Gateway(store.limits, store.notes, store.id, machine, present),
        )

    async def configure(
        self, outputs: Sequence[OutputSettings], directory: Directory, within: float
    ) -> None:
        """An output whose settings are the same keeps its connection. Others stop `within` seconds."""
        wanted = {route.name: route for each in outputs for route in routes(each)}
        kept = {o.route.name: o for o in self.all if wanted.get(o.route.name) == o.route}
        for output in kept.values():
            output.use(directory)
        if leaving := [o for o in self.all if o.route.name not in kept]:
            await asyncio.gather(
                *(o.stop(within, flush=o.route.name not in wanted) for o in leaving)
            )
        now = clock.date(clock.now())
        pasts = {
            name: start.date(now, directory.zone)
            for name, route in wanted.items()
            if (start := route.settings.start) is not None
        }
        self.store.roster.set_outputs({n: route.destination for n, route in wanted.items()}, pasts)
        for name, route in wanted.items():
            if name not in kept:
                first, *standbys = map(str, route.endpoints)
                details = {"failover": " ".join(standbys)} if standbys else {}
                log.info(
                    "forwarding",
                    output=name,
                    url=first,
                    format=route.settings.format_name,
                    **details,
                )
                kept[name] = Output(route, self.store, directory, self._gateway)
        self.all = [kept[name] for name in wanted]
        needed = {name for name, route in wanted.items() if route.settings.is_reduced}
        needed.update(each.name for each in self.store.roster.removed())
        for key in self.store.notes.keys(REDUCED):
            if key.removeprefix(REDUCED) not in needed:
                self.store.notes.put(key, None)

    def hurry(self) -> None:
        for output in self.all:
            output.hurry()

    async def stop(self, within: float) -> None:
        await asyncio.gather(*(output.stop(within) for output in self.all))
        for output in self.all:
            if backlog := output.cursor.backlog(self.store.journal.head):
                log.info(
                    "the backlog stays in the journal", output=output.route.name, records=backlog
                )
