"""Finding the record that a peer will not take, without ever blaming a record for the peer's fault.

After a session has ended in a refusal, records go one at a time. When one is refused, another is
sent right after it: the witness. A round is lost if the witness is taken. The record is skipped only
after several lost rounds in a row, so a peer that refuses everything, or at random, or to limit a
rate, makes us skip nothing.
"""

import asyncio
import contextlib
import math
import random
from typing import NamedTuple

from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.feed import Feed
from mediator.outputs.delivery.positions import Positions
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import RefusalError, RenewalError, VerdictError
from mediator.store.cursor import Cursor

_SINGLY = 128
"""After a refusal, so many records go one at a time. That is more than are in flight to an MQTT
broker."""
_ROUNDS, _ROUNDS_IF_ALIKE = 3, 6
"""A record is skipped after so many lost rounds. The first number holds if the witness is telling,
and the second if nothing explains why it should fare better."""
_CALM = 0.1
"""Each further try waits about so many seconds, doubling, so that a session that would end anyway
does so first."""
_READS_AHEAD, _NEWEST = 8, 1000

_Kind = tuple[Identity, Layout]


def _kind(record: Entry) -> _Kind:
    (only,) = record.data_sets
    return only.meter, only.layout


class _Witness(NamedTuple):
    record: Entry
    is_telling: bool
    """It is much smaller, or the peer has said that the content is at fault."""
    failures: int
    """The destination had failed so often when it was chosen. After one more it would prove
    nothing."""


class _Suspect:
    def __init__(self, record: Entry, destination: Destination) -> None:
        self.record, self.destination = record, destination
        self.refusals = self.rounds = 0
        self.cause = ""
        self.witness: _Witness | None = None


class Refusals:
    """After a refusal, sends an output's records one at a time until it knows which is to blame."""

    def __init__(self, feed: Feed, cursor: Cursor, context: Context, positions: Positions) -> None:
        self.is_searching = False
        """A session has ended in a refusal, so entries must go through `send`."""
        self.unsent: int | None = None
        """This is the first position that was given to `send` and is not yet with the session."""
        self._feed, self._cursor, self._context = feed, cursor, context
        self._positions = positions
        self._noted: Exception | None = None
        self._singly_until = 0
        self._done: set[int] = set()
        """These positions were skipped, or delivered ahead as witnesses."""
        self._suspect: _Suspect | None = None
        self._on_trial: Entry | None = None
        self._convicted: set[_Kind] = set()
        """For another record of such a kind, one round against a telling witness is enough."""
        self._failed: set[_Kind] = set()
        """The latest witness of each of these kinds was refused too. Each such witness costs a
        wait."""
        self._taken: Entry | None = None
        """This is the latest record that got through. It is the witness where no later one will
        do."""

    async def send(
        self,
        destination: Destination,
        session: Session,
        entries: list[Entry],
    ) -> None:
        """Send entries while `is_searching`, which ends when they are past all suspects."""
        self._on_trial = None
        # The one just before the cursor stays, lest a skipped record pass for the last one taken.
        self._done = {at for at in self._done if at >= self._cursor.keep - 1}
        if entries[0].first >= max(self._singly_until, *(at + 1 for at in self._done), 0):
            self.is_searching = False
            await session.send(entries)
            return
        for entry in entries:
            at = entry.first
            while at < entry.end:
                # What the output does not take counts for none of the records that go singly.
                ends = ((p, p + each.record_count) for p, each in entry.numbered())
                own = next((max(at, start) for start, end in ends if end > at), entry.end)
                if at < self._singly_until and own > at:
                    self._singly_until, at = self._singly_until + own - at, own
                    continue
                self.unsent = at
                is_single = at < self._singly_until or at in self._done
                end = at + 1 if is_single else min([entry.end, *(p for p in self._done if p > at)])
                part = entry.between(at, end)
                if not is_single:
                    self.unsent = end
                    await session.send([part])
                elif part.data_sets and at not in self._done:
                    self._positions.advance(self.unsent)
                    await self._try(destination, session, part)
                at = end
        self.unsent = None

    async def _try(self, destination: Destination, session: Session, record: Entry) -> None:
        if self._context.must_stop():
            raise RenewalError("the output is stopping")
        suspect, kind = self._suspect, _kind(record)
        if not suspect or (suspect.record.first, suspect.destination) != (
            record.first,
            destination,
        ):
            suspect = self._suspect = _Suspect(record, destination)
        witness, suspect.witness = suspect.witness, None
        if witness and witness.failures == destination.failures:
            await self._deliver(session, witness.record)
            self._done.add(witness.record.first)
            suspect.rounds += 1
            if not witness.is_telling:
                enough = _ROUNDS_IF_ALIKE
            elif kind in self._convicted:
                enough = 1
            else:
                enough = _ROUNDS
            if suspect.rounds >= enough:
                meter, _ = kind
                self._done.add(record.first)
                self._convicted.add(kind)
                self._context.skip(
                    meter, 1, f"others get through, but not this one: {suspect.cause}"
                )
                return
            await asyncio.sleep(_CALM * 2**suspect.rounds * random.uniform(0.5, 1.5))
            await session.tend()
        await self._deliver(session, record)
        self._convicted.discard(kind)

    async def _deliver(self, session: Session, record: Entry) -> None:
        self._on_trial = record
        await session.send([record])
        await session.settle()
        self._on_trial, self._taken = None, record
        self._failed.discard(_kind(record))

    async def ended(self, destination: Destination, cause: Exception) -> bool:
        """Note why sending has ended, once for each cause. Return whether sending again has
        something to find out, and so need not wait for the peer to mend."""
        if cause is self._noted:
            return False
        self._noted = cause
        record, suspect, self._on_trial = self._on_trial, self._suspect, None
        if not isinstance(cause, RefusalError):
            self._suspect = None
            return False
        self.is_searching = True
        if not (record and suspect):
            acknowledged = self._cursor.acknowledged
            sent = [each.end for each in self._positions.last_sent]
            self._singly_until = min(acknowledged + _SINGLY, max(sent, default=acknowledged))
            for entry in self._positions.last_sent:
                last = entry.between(acknowledged - 1, acknowledged)
                if last.data_sets and last.first not in self._done:
                    self._taken = last
            return True
        if record.first != suspect.record.first:
            self._failed.add(_kind(record))
            suspect.rounds = 0
            self._convicted.clear()
            return False
        suspect.refusals, suspect.cause = suspect.refusals + 1, str(cause)
        if suspect.refusals == 1 and _kind(record) not in self._convicted:
            return True  # A witness may arrive out of order, so a single failure is not worth one.
        with contextlib.suppress(
            OSError
        ):  # The next session meets a journal that cannot be read too.
            suspect.witness = await self._find_witness(suspect, isinstance(cause, VerdictError))
        return suspect.witness is not None

    async def _find_witness(self, suspect: _Suspect, is_verdict: bool) -> _Witness | None:
        """Choose the smallest of the records that follow; failing that, of the newest or of any.
        After a verdict the newest comes first, for a database may refuse all that is too old."""
        first, head, size_of = (
            suspect.record.end,
            self._feed.head,
            suspect.destination.size_of,
        )
        small = math.inf if is_verdict else min(0.75 * size_of(suspect.record), 2**31)
        starts = (
            (max(first, head - 1), first) if is_verdict else (first, max(first, head - _NEWEST))
        )
        records = [self._taken] if self._taken else []

        def risk(record: Entry) -> tuple[bool, bool, bool, float]:
            size = random.random() if is_verdict else size_of(record)
            return _kind(record) in self._failed, size > small, record is self._taken, size

        for start in (*starts, random.randint(first, head)):
            records += await self._first_of_each_kind(start)
            # A record of which the format sends nothing would prove nothing.
            if records := [each for each in records if size_of(each) < math.inf]:
                records = [min(records, key=risk)]
                has_failed, is_large, _, _ = risk(records[0])
                if not (has_failed or is_large):
                    break
        if not records:
            return None
        return _Witness(records[0], size_of(records[0]) <= small, suspect.destination.failures)

    async def _first_of_each_kind(self, position: int) -> list[Entry]:
        found: dict[_Kind, Entry] = {}
        for _ in range(_READS_AHEAD):
            for entry in await self._feed.look_ahead(self._cursor, position):
                for first, data_set in entry.numbered():
                    kind = data_set.meter, data_set.layout
                    free = (
                        at
                        for at in range(first, first + data_set.record_count)
                        if at not in self._done
                    )
                    if kind not in found and (at := next(free, None)) is not None:
                        found[kind] = entry.only([(first, data_set)]).between(at, at + 1)
                position = entry.end
        return list(found.values())
