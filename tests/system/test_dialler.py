import asyncio
import time
from itertools import pairwise

from mediator.system.dialler import Pace, dial


async def test_no_attempt_comes_before_its_wait_is_over():
    times = []

    async def attempt():
        times.append(time.monotonic())
        return "up" if len(times) == 4 else None

    assert await dial({Pace(0.01, 0.02): attempt}) == "up"
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert all(gap >= least for gap, least in zip(gaps, (0.01, 0.02, 0.02), strict=True))


async def test_peers_are_tried_in_order_and_hurrying_one_ends_only_its_wait():
    tried, first, second = [], Pace(3600), Pace(3600)

    def peer(name):
        async def attempt():
            tried.append(name)
            return name if len(tried) > 2 else None

        return attempt

    dialling = asyncio.create_task(dial({first: peer("first"), second: peer("second")}))
    await asyncio.sleep(0)
    second.hurry()
    assert (await asyncio.wait_for(dialling, 60), tried) == (
        "second",
        ["first", "second", "second"],
    )
