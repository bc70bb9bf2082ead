"""A store whose history reaches into the past, made by the real core, journal and keeper."""

import asyncio
import contextlib
import struct
from datetime import datetime

from mediator.config.load import load as load_config
from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.protocols import PROTOCOLS
from mediator.history.keeper import Bounds, Keeper
from mediator.store.cursor import HISTORY
from mediator.store.store import Store, load
from tests.support.messages import data, template

HOUR, DAY = 3_600_000, 86_400_000
FOR_GOOD = Bounds(100 * 365 * 86400, 2**40)
ENERGY = {"id": 1, "name": "energy", "type": "unsigned32", "unit": "kWh", "scale": 0.1}
FLOW = {"id": 2, "name": "flow", "type": "unsigned8", "unit": "Cel"}
TEMPLATE = template([(32473, 1, 4), (32473, 2, 1)])


def site(meters=2, **energy):
    """Return the keys for the meters 127.0.1.1 and on, which are flat-1 and on."""
    elements = [ENERGY | {"semantics": "totalCounter"} | energy, FLOW]
    return {
        "history": {"keep": "3000d"},
        "profiles": {"heat": {"enterprise": 32473, "elements": elements}},
        "meters": [
            {"match": f"127.0.1.{n}", "name": f"flat-{n}", "profile": "heat"}
            for n in range(1, meters + 1)
        ],
    }


def at(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


def heat(sequence, *energies, flow=60):
    return data(sequence, b"".join(struct.pack("!IB", each, flow) for each in energies))


def steady(first, step, rounds, meters=2):
    """Meter n's counter is 1000 n at first, and gains n with each round."""
    yield from ((first, n, TEMPLATE) for n in range(1, meters + 1))
    for turn in range(rounds):
        for n in range(1, meters + 1):
            yield (
                first + turn * step + n,
                n,
                heat(turn + 1, 1000 * n + turn * n, flow=50 + turn % 20),
            )


@contextlib.asynccontextmanager
async def opened(folder, bounds=FOR_GOOD):
    """Give a store that is being written, and a keeper that packs only when `pack` is called."""
    store = Store(*await load(folder))
    keeper = Keeper(store)
    keeper.configure(bounds)
    writer = asyncio.create_task(store.writer.run())
    try:
        yield store, keeper
    finally:
        writer.cancel()
        await store.close()


async def pack(store, keeper):
    task, head = asyncio.create_task(keeper.run()), store.journal.head
    async with asyncio.timeout(60):
        while store.journal.cursors[HISTORY].acknowledged < head or store.gathers_until > 2**62:
            await asyncio.wait([task], timeout=0.002)
            assert not task.done(), task.exception()
    task.cancel()


def fill(daemon, messages, pack_every=500):
    """Give a daemon that has never run a past. Each message is after its date and its meter's
    number. The last of them stay in the journal."""

    async def work():
        config, fleet = load_config(daemon.path), Fleet()
        config.configure_fleet(fleet)
        intake = PROTOCOLS["tinyipfix"].intake(fleet, Policy(), lambda sender: sender)
        async with opened(daemon.state_dir) as (store, keeper):
            for count, (date, number, message) in enumerate(messages, 1):
                intake.receive([(f"127.0.1.{number}", 1)], [message], date)
                store.apply(fleet.take_changes(date))
                if count % pack_every == 0:
                    await pack(store, keeper)
            store.apply(fleet.everything())

    asyncio.run(work())
    return daemon
