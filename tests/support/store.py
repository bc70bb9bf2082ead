"""A store without a daemon around it."""

from mediator.store.store import Store, load


async def open_store(folder):
    disk, contents = await load(folder)
    return Store(disk, contents), contents
