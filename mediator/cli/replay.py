"""`replay`: a capture through the core to the configured outputs, with its own times."""

import argparse
import asyncio
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import uvloop
from tqdm import tqdm

from mediator.captures.files import Problem, read_file
from mediator.captures.offline import Offline
from mediator.captures.traffic import Choices
from mediator.cli.common import CommandError, complain
from mediator.config.load import Config, load
from mediator.core.counter import MessageCounter
from mediator.core.fleet import Fleet
from mediator.daemon import logs
from mediator.daemon.pipeline import Pipeline
from mediator.outputs.delivery.deliveries import Deliveries
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.errors import StoreError
from mediator.store.store import Store

_FLUSH_EVERY = 500
_AHEAD_AT_MOST = 20_000
"""Records. Reading waits for the slowest output, so the journal never has to drop any."""


def run(options: argparse.Namespace) -> int:
    config, data = load(options.config), read_file(options.file)
    logs.configure("warning", config.settings.log.format)
    # A journal of its own, so that it can run beside the daemon and leaves the real store alone.
    with tempfile.TemporaryDirectory(prefix="tinyipfix-replay-") as folder:
        return uvloop.run(_replay(config, data, Path(folder), options))


def _known_meters(config: Config) -> Fleet:
    """The stored templates and domains, so that the capture need not hold them."""
    try:
        stored = read_contents(config.state_dir / FILE_NAME).meters
    except (StoreError, OSError) as error:
        complain(f"going on without the stored templates: {error}")
        stored = []
    return Fleet(state._replace(counter=MessageCounter().state) for state in stored)


async def _replay(config: Config, data: bytes, folder: Path, options: argparse.Namespace) -> int:
    store, _ = await Store.open(folder)
    pipeline, deliveries = Pipeline(_known_meters(config), store), Deliveries(store)
    pipeline.expires = False
    await config.configure_outputs(deliveries)
    pipeline.configure(config)
    store.max_size = 2**60
    writer = asyncio.create_task(store.write_forever())
    choices = Choices(options.port, options.protocol, options.dialect)
    offline, status = Offline(pipeline.fleet, config, choices), 0
    try:
        with tqdm(
            total=len(data), unit="B", unit_scale=True, delay=1, miniters=0, disable=None
        ) as bar:
            for number, each in enumerate(offline.traffic(data), 1):
                if isinstance(each, Problem):
                    complain(f"{options.file}: {each.place}: {each.cause}")
                    status = 1
                    continue
                offline.receive(each)
                if number % _FLUSH_EVERY == 0:
                    pipeline.flush()
                    bar.update(each.progress - bar.n)
                    await _catch_up(deliveries, store, _AHEAD_AT_MOST, options.timeout, bar.update)
            pipeline.flush()
            await _catch_up(deliveries, store, 0, options.timeout, bar.update)
            bar.update(len(data) - bar.n)
    finally:
        await deliveries.stop(config.settings.shutdown_timeout)
        writer.cancel()
        await pipeline.close()
    _give_up_on_backlog(deliveries, store)
    for text in offline.still_held():
        complain(text)
    ledger = pipeline.fleet.ledger
    complain(
        f"{store.journal.appended} records delivered, from {ledger.received} messages "
        f"({ledger.dropped.total()} dropped, {ledger.duplicate} duplicates, "
        f"{len(pipeline.fleet.held)} without a template)"
    )
    return status if ledger.received else 1


async def _catch_up(
    deliveries: Deliveries,
    store: Store,
    allowed: int,
    timeout: float,
    show: Callable[[int], object],
) -> None:
    least, since = None, time.monotonic()
    await asyncio.sleep(0)
    while (backlog := max(o.cursor.backlog(store.journal.head) for o in deliveries.all)) > allowed:
        if least is None or backlog < least:
            least, since = backlog, time.monotonic()
        elif time.monotonic() - since > timeout:
            _give_up_on_backlog(deliveries, store)
        show(0)
        await asyncio.sleep(0.01)


def _give_up_on_backlog(deliveries: Deliveries, store: Store) -> None:
    stuck = [o for o in deliveries.all if o.cursor.backlog(store.journal.head)]
    if stuck:
        causes = (f"{o.route.name} ({o.last_error or 'it is too slow'})" for o in stuck)
        raise CommandError(f"the replay is incomplete; not all reached {', '.join(causes)}")
