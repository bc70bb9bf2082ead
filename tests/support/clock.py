"""A wall clock that can be set, for a daemon that preloads `clock.c`."""

import struct
import time
from datetime import datetime

from tests.support.tools import ROOT, shell


class Clock:
    def __init__(self, folder):
        self._path, self.offset = folder / "offset", 0
        self._path.write_bytes(bytes(8))
        shell(f"cc -shared -fPIC -o {folder}/clock.so {ROOT}/tests/support/clock.c -ldl")
        self.environment = {"LD_PRELOAD": f"{folder}/clock.so", "CLOCK_OFFSET": str(self._path)}

    def set(self, offset):
        self.offset = offset
        with self._path.open("r+b") as file:
            file.write(struct.pack("q", offset))

    def is_now(self, date):
        seconds = datetime.fromisoformat(date).timestamp() if isinstance(date, str) else date
        return -1 < time.time() + self.offset - seconds < 170
