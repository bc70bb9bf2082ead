"""The summaries of all that a search of the history finds.

A record with a time of its own may come long after its interval. So nothing is given out until all is
read, and what has been gathered waits in a temporary database, which keeps the memory flat.
"""

import asyncio
import contextlib
import json
import sqlite3
from collections.abc import AsyncGenerator, Callable
from typing import Any

from mediator.history.found import Found
from mediator.outputs.reduction.summary import Gatherer, Series, Summary
from mediator.system.worker import Worker

_IN_MEMORY, _AT_ONCE = 1000, 100
"""So many summaries are gathered before they are put aside, and so many are given out at a time."""


class Summaries:
    """Takes what a search finds, and then gives their summaries in the order of time. It must be closed."""

    def __init__(self, gatherer: Gatherer) -> None:
        self.count = 0
        """There are at most so many summaries."""
        self._gatherer = gatherer
        self._worker = Worker("summary")
        self._aside: sqlite3.Connection | None = None
        self._number = 0

    async def add(self, found: Found) -> None:
        self._gatherer.add(found)
        if len(self._gatherer) >= _IN_MEMORY:
            await self._put_aside()
        await asyncio.sleep(0)  # The listeners come first.

    async def _put_aside(self) -> None:
        gathered, self._number = self._gatherer.take(), self._number + 1
        self.count += len(gathered)
        rows = []
        for each in gathered:
            cells = [(*k, *v) for k, v in each.cells.items()]
            if cells:
                rest = json.dumps(
                    [each.key, each.domain, each.arrival, cells], separators=(",", ":")
                )
                rows.append((each.start, each.name, self._number, rest))
        await self._run(lambda sql: sql.executemany("INSERT INTO aside VALUES (?, ?, ?, ?)", rows))

    async def _run(self, call: Callable[[sqlite3.Connection], Any]) -> Any:
        """Raises OSError."""
        try:
            return await self._worker.run(lambda: call(self._connection()))
        except sqlite3.Error as error:
            raise OSError(f"a temporary file cannot be written: {error}; set TMPDIR") from None

    def _connection(self) -> sqlite3.Connection:
        if self._aside is None:
            # SQLite makes the file of a nameless database only when that outgrows the cache.
            self._aside = sqlite3.connect("")
            self._aside.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE; CREATE TABLE aside "
                "(start, name, number, rest, PRIMARY KEY (start, name, number)) WITHOUT ROWID"
            )
        return self._aside

    async def all(self) -> AsyncGenerator[list[Summary], None]:
        await self._put_aside()
        found = await self._run(
            lambda sql: sql.execute("SELECT start, name, rest FROM aside ORDER BY 1, 2, number")
        )
        joined: list[Summary] = []
        while rows := await self._run(lambda _: found.fetchmany(_AT_ONCE)):
            for start, name, rest in rows:
                if not joined or (joined[-1].start, joined[-1].name) != (start, name):
                    joined.append(Summary(start, name))
                summary = joined[-1]
                *record, cells = json.loads(rest)
                summary.note_record(*record)
                for label, unit, how, number, more in cells:
                    summary.add(Series(label, unit, how), number, more)
            yield joined[:-1]
            del joined[:-1]
        yield joined

    def close(self) -> None:
        def last() -> None:
            with contextlib.suppress(sqlite3.Error):
                if self._aside:
                    self._aside.close()

        self._worker.close(last)
