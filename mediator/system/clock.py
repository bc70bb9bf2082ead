"""The wall clock, in the Unix milliseconds that the core and the store use."""

import time


def now() -> int:
    return time.time_ns() // 1_000_000
