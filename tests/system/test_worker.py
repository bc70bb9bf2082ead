import sys

from tests.support.tools import output_of

SCRIPT = """
import asyncio, time
from mediator.system.worker import in_thread

async def main():
    for call in (lambda: time.sleep(0.3) or print("ended"), lambda: time.sleep(600)):
        await asyncio.wait([asyncio.ensure_future(in_thread(call))], timeout=0.05)

asyncio.run(main())
"""


def test_the_exit_waits_for_a_call_that_is_under_way_but_not_for_one_that_hangs():
    assert output_of(sys.executable, "-c", SCRIPT, timeout=60) == "ended\n"
