import asyncio
import time

from mediator.listeners.pacer import Pacer


async def test_the_loop_runs_between_long_calls_which_keep_their_order():
    pacer, done, seen = Pacer(), [], set()
    for number in range(5):
        pacer.soon(lambda number=number: (time.sleep(0.005), done.append(number)))
    while len(done) < 5:
        seen.add(len(done))
        await asyncio.sleep(0)
    assert (done, seen) == ([0, 1, 2, 3, 4], {0, 1, 2, 3, 4})
