"""Finding the record that a peer will not take, without ever blaming a record for the peer's fault.

After a session has ended in a refusal, records go one at a time. One that is refused twice is a
suspect. It is skipped only if the peer then takes a later record, the witness, and refuses the
suspect twice more. So a peer that refuses everything makes us skip nothing.
"""

import asyncio
import random
from collections.abc import Callable

from mediator.model.state import DataSet, Entry, record_count
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import RefusalError, RenewalError
from mediator.store.cursor import Cursor
from mediator.store.journal import Journal

_SINGLY = 128
"""More records than are in flight to an MQTT broker."""
_REFUSALS = 2
_READS_AHEAD = 8
_CALM = 0.1, 0.4
"""Before the last tries, so that a session which would have ended anyway does so first."""

_Kind = tuple[str, Layout]


def _kind(data_set: DataSet) -> _Kind:
    meter, _, _, layout, _, _ = data_set
    return meter, layout


class _Suspect:
    def __init__(self, record: Entry, destination: Destination) -> None:
        self.position, self.kind, self.destination = (
            record.first,
            _kind(record.data_sets[0]),
            destination,
        )
        self.refusals = 0
        self.is_witnessed = False
        self.witness: tuple[Entry, int] | None = None
        """With the destination's failures when it was chosen. It may only follow a refusal."""
        self.tried: set[_Kind] = set()


class Refusals:
    def __init__(self, journal: Journal, cursor: Cursor, context: Context) -> None:
        self.unsent: int | None = None
        """The first position that was given to `send` and is not yet with the session."""
        self._journal, self._cursor, self._context = journal, cursor, context
        self._singly_until = 0
        self._done: set[int] = set()
        """Positions that were skipped, or delivered ahead as witnesses."""
        self._suspect: _Suspect | None = None
        self._on_trial: str | None = None
        self._convicted: set[tuple[Destination, _Kind]] = set()
        """Another record of such a kind needs no witness, until one of them is taken."""

    async def send(
        self,
        destination: Destination,
        session: Session,
        entries: list[Entry],
        advance: Callable[[], None],
    ) -> None:
        self._on_trial = None
        self._done = {at for at in self._done if at >= self._cursor.keep}
        if entries[0].first >= self._singly_until and not self._done:
            await session.send(entries)
            return
        for entry in entries:
            at = entry.first
            while at < entry.end:
                self.unsent = at
                is_single = at < self._singly_until or at in self._done
                end = at + 1 if is_single else min([entry.end, *(p for p in self._done if p > at)])
                part = entry.between(at, end)
                if not is_single:
                    await session.send([part])
                elif part.data_sets and at not in self._done:
                    advance()
                    await self._try(destination, session, part)
                at = end
        self.unsent = None

    async def _try(self, destination: Destination, session: Session, record: Entry) -> None:
        if self._context.must_stop():
            raise RenewalError("the output is stopping")
        suspect = self._suspect
        if not suspect or (suspect.position, suspect.destination) != (record.first, destination):
            suspect = self._suspect = _Suspect(record, destination)
        (witness, failures), suspect.witness = suspect.witness or (None, 0), None
        if witness and failures == destination.failures:
            await self._deliver(session, witness, "witness")
            self._done.add(witness.first)
            suspect.is_witnessed, suspect.refusals = True, 0
        if suspect.is_witnessed:
            await asyncio.sleep(random.uniform(*_CALM))
            await session.tend()
        await self._deliver(session, record, "suspect")
        self._convicted.discard((destination, suspect.kind))

    async def _deliver(self, session: Session, record: Entry, role: str) -> None:
        self._on_trial = role
        await session.send([record])
        await session.settle()
        self._on_trial = None

    async def ended(self, destination: Destination, cause: Exception) -> bool:
        """True if the next session has something to find out, and should follow at once."""
        role, suspect, self._on_trial, self.unsent = self._on_trial, self._suspect, None, None
        if not isinstance(cause, RefusalError):
            self._suspect = None
            return False
        if not (role and suspect):
            self._singly_until = self._cursor.acknowledged + _SINGLY
            return True
        if role == "witness":
            return False
        suspect.refusals += 1
        if suspect.refusals < _REFUSALS:
            return True
        if suspect.is_witnessed or (destination, suspect.kind) in self._convicted:
            meter, _ = suspect.kind
            self._done.add(suspect.position)
            self._convicted.add((destination, suspect.kind))
            self._context.skip(meter, 1, f"others get through, but not this one: {cause}")
            return True
        witness = await self._find_witness(suspect)
        suspect.witness = (witness, destination.failures) if witness else None
        return witness is not None

    async def _find_witness(self, suspect: _Suspect) -> Entry | None:
        """The next record of the kind with the best chance; once all have failed, any later one."""
        first = suspect.position + 1
        found = await self._first_of_each_kind(first)
        if found and found.keys() <= suspect.tried:
            found = await self._first_of_each_kind(random.randrange(first, self._journal.head))
        if not found:
            return None

        def risk(kind: _Kind) -> tuple[bool, bool, int]:
            _, layout = kind
            return kind in suspect.tried, kind == suspect.kind, layout.record_length

        suspect.tried.add(best := min(found, key=risk))
        entry, position = found[best]
        return entry.between(position, position + 1)

    async def _first_of_each_kind(self, position: int) -> dict[_Kind, tuple[Entry, int]]:
        found: dict[_Kind, tuple[Entry, int]] = {}
        for _ in range(_READS_AHEAD):
            for entry in await self._journal.look_ahead(self._cursor, position):
                for first, data_set in entry.numbered():
                    free = (
                        at
                        for at in range(first, first + record_count(data_set))
                        if at not in self._done
                    )
                    if (at := next(free, None)) is not None:
                        found.setdefault(_kind(data_set), (entry, at))
                position = entry.end
        return found
