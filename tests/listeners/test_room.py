import asyncio
import contextlib

from mediator.listeners.room import Room, Upload


async def test_a_body_that_came_fast_and_stalled_gives_way_before_a_slow_one_that_moves():
    room, gave_way, waited = Room(10**6, patience=2), asyncio.Queue(), 0

    with contextlib.ExitStack() as stack:

        def arrive(name, size):
            upload = Upload(lambda: waited, lambda: gave_way.put_nowait(name))
            stack.enter_context(room.holding(upload))
            room.grow(upload, size)
            return upload

        stalled = arrive("stalled", 4 * 10**6)
        await room.wait(stalled)  # One body at a time may pass the bound.
        waited = 10
        waiting = asyncio.create_task(room.wait(arrive("moving", 100_000)))
        assert await gave_way.get() == "stalled"
        assert gave_way.empty() and not waiting.done()
    await waiting
    assert room.used == 0
