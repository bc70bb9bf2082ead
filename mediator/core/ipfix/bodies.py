"""Reading the body that a gateway sends to its head end. `wire.ipfix.relayed` describes it.

This touches no state, so it can run in a thread.
"""

import json
import re
import socket
import struct
from collections.abc import Mapping
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from mediator.model.derived import Carries
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, packed_address
from mediator.model.introductions import Item
from mediator.model.meter_clock import MeterClock
from mediator.model.template import LAST_TEMPLATE_ID, Layout
from mediator.notation.introductions import read_carries, read_clock, read_item, read_profile
from mediator.notation.text import has_controls
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix import relayed
from mediator.wire.ipfix.framing import messages_in
from mediator.wire.ipfix.sets import Data, read_sets

_IN_A_PIECE = 600
_LAST_DATE, _LAST_POSITION = 2**32 * 1000, 2**60
_LONGEST_KEY, _LARGEST_SET = 1024, 65000
_NOT_RELAYED = (
    "this is IPFIX, but not from a gateway's output over HTTP; "
    "for other exporters use a listener without relayed"
)


class Relayed(NamedTuple):
    """A meter as its gateway has introduced it."""

    meter: Identity
    item: Item
    profile: Profile
    clock: MeterClock | None
    carries: Carries


class Message(NamedTuple):
    """Records that arrived at the gateway in one Data Set."""

    position: int
    number: int
    """There are so many."""
    date: int
    counter: int
    is_late: bool
    whose: Relayed
    template_id: int
    layout: Layout
    records: bytes


class Preface(NamedTuple):
    gateway: str
    batch: float


class Piece(NamedTuple):
    """Some messages of one run and one lane, in the order of their positions."""

    preface: Preface
    run: int
    lane: int
    is_whole: bool
    """The body has every position between its first and its last of this lane."""
    messages: list[Message]
    is_first: bool
    """The body starts with it."""
    remarks: list[str]
    """These tell what was not understood, though the records were."""


def read_body(body: bytes) -> list[Piece]:
    """Raises MalformedError."""
    reader = _Reader()
    templates: dict[bytes, Mapping[int, Layout]] = {}
    for message in messages_in(body):
        domain = message[12:16]
        found, templates[domain] = read_sets(message, templates.get(domain, {}))
        for data in found:
            try:
                reader.read(data)
            except (ValueError, LookupError, TypeError, struct.error, RecursionError) as error:
                cause = f"a record of template {data.template_id} is not valid: {error}"
                raise MalformedError("invalid_body", cause[:300]) from None
    return reader.pieces()


class _Reader:
    """Takes a body's Data Sets in their order."""

    def __init__(self) -> None:
        self._preface: Preface | None = None
        self._profiles: list[Profile] = []
        self._remarks: list[str] = []
        self._lanes: dict[tuple[int, int], list[Message]] = {}
        self._whose: Relayed | None = None
        self._messages: list[Message] = []
        self._position = self._counter = 0

    def read(self, data: Data) -> None:
        if (layout := data.layout) is None:
            raise MalformedError("no_template", f"the body lacks template {data.template_id}")
        if data.template_id <= LAST_TEMPLATE_ID:
            self._read_records(data.template_id, layout, data.records)
        elif data.template_id == relayed.METER_TEMPLATE:
            self._read_meter([data.records[span] for span in layout.spans(data.records)])
        elif data.template_id in (relayed.PREFACE_TEMPLATE, relayed.PROFILE_TEMPLATE):
            text = data.records[layout.spans(data.records)[-1]].decode()
            if data.template_id == relayed.PREFACE_TEMPLATE:
                self._read_preface(text)
            else:
                self._read_profile(text)

    def _read_preface(self, text: str) -> None:
        members = json.loads(text)
        self._preface = Preface(members["gateway"], float(members["batch"]))
        if not (
            re.fullmatch(r"\w{1,32}", self._preface.gateway) and 0 <= self._preface.batch < 1e9
        ):
            raise ValueError("its gateway or its batch is out of range")

    def _read_profile(self, text: str) -> None:
        """One that a newer gateway has sent must not keep its records out."""
        try:
            self._profiles.append(read_profile(text))
        except ValueError as error:
            self._profiles.append(NO_PROFILE)
            self._remarks.append(f"a profile is not understood, so give one here: {error}"[:300])

    def _read_meter(self, values: list[bytes]) -> None:
        _, *address, key, details = values[:-4]
        run, lane, self._position, self._counter = relayed.START.unpack(b"".join(values[-4:]))
        members = json.loads(details)
        item = read_item(members)
        profile = self._profiles[members["profile"]] if "profile" in members else NO_PROFILE
        meter = _meter_of(key.decode(), b"".join(address))
        clock, carries = read_clock(members.get("clock")), read_carries(members.get("carries"))
        self._whose = Relayed(meter, item, profile, clock, carries)
        self._messages = self._lanes.setdefault((run, lane), [])

    def _read_records(self, template_id: int, sent: Layout, records: bytes) -> None:
        """This loop runs for every record."""
        whose, messages, layout = self._whose, self._messages, _without_steps(sent)
        if whose is None or layout is None or self._preface is None:
            raise MalformedError("not_relayed", _NOT_RELAYED)
        position, counter, last = self._position, self._counter, None
        unpack, cut = relayed.STEPS.unpack, -relayed.STEPS.size
        for record in sent.split(records):
            step, counter_step, is_late, date = unpack(record[cut:])
            position, counter = position + step, (counter + counter_step) & 0xFFFFFFFF
            if date >= _LAST_DATE or position >= _LAST_POSITION:
                raise ValueError("its time or its position is out of range")
            is_same_set = last and step == 1 and not counter_step and date == last.date
            if last and is_same_set and len(last.records) + len(record) <= _LARGEST_SET:
                more = last.records + record[:cut]
                last = messages[-1] = last._replace(number=last.number + 1, records=more)
            else:
                when = date, counter, bool(is_late)
                last = Message(position, 1, *when, whose, template_id, layout, record[:cut])
                messages.append(last)
        self._position, self._counter = position, counter

    def pieces(self) -> list[Piece]:
        if self._preface is None:
            raise MalformedError("not_relayed", _NOT_RELAYED)
        pieces: list[Piece] = []
        lanes = [each for each in self._lanes.items() if each[1]]
        for (run, lane), messages in sorted(lanes, key=lambda each: min(m.date for m in each[1])):
            messages.sort(key=itemgetter(0))
            end, is_whole = messages[0].position, True
            for each in messages:
                is_whole &= each.position <= end
                end = each.position + each.number
            start = 0
            while start < len(messages):
                stop = start + _IN_A_PIECE
                # The readings of one record share its position, and so must be taken together.
                while stop < len(messages) and messages[stop][0] == messages[stop - 1][0]:
                    stop += 1
                some, remarks = messages[start:stop], [] if pieces else self._remarks
                pieces.append(Piece(self._preface, run, lane, is_whole, some, not pieces, remarks))
                start = stop
        return pieces or [Piece(self._preface, 0, 0, True, [], True, self._remarks)]


@lru_cache(maxsize=256)
def _without_steps(sent: Layout) -> Layout | None:
    """Return the layout that the meter itself has, or None if the records have no steps."""
    fields, count = sent.fields, len(relayed.step_fields(0))
    own, steps = fields[:-count], fields[-count:]
    is_sound = any(each.length for each in own) and sent.scopes <= len(own)
    if not is_sound or steps != relayed.step_fields(steps[0].enterprise):
        return None
    return Layout.of(own, sent.scopes)


def _meter_of(key: str, address: bytes) -> Identity:
    """A key that is only the address is left out. Raises ValueError."""
    try:
        key = key or socket.inet_ntop(
            socket.AF_INET6 if len(address) > 4 else socket.AF_INET, address
        )
        meter = Identity.parse(key)
        packed_address(meter.address)
    except OSError:
        raise ValueError("its meter has no address") from None
    if has_controls(key) or len(key) > _LONGEST_KEY or (meter.port or 0) > 65535:
        raise ValueError("its meter's key is not valid")
    return meter
