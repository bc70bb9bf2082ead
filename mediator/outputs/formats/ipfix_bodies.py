"""IPFIX over HTTP: each body is a file of its own (RFC 5655), which a head end can take in whole.

So a body says again who each meter is, and how its records are read. To keep that small, a meter's
records are put side by side. `wire.ipfix.relayed` has the elements that this needs.
"""

import json
import math
import socket
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mediator.model.derived import Carries
from mediator.model.directory import Directory
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, packed_address
from mediator.model.introductions import NO_ITEM, Item
from mediator.model.meter_clock import MeterClock
from mediator.model.rules import SITE_TAG
from mediator.model.state import DataSet, Entry
from mediator.model.template import Layout
from mediator.notation.introductions import clock_members, item_members, profile_text, to_json
from mediator.outputs.formats.added import extended, extended_layout
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.ipfix import IpfixEncoder, type_sets
from mediator.outputs.formats.ipfix_readings import Readings
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix import relayed
from mediator.wire.ipfix.described import DescribedTypes

_ROOM = ipfix.MAX_MESSAGE - ipfix.DATA_HEADER.size
_LONGEST_TEXT = _ROOM // 2


class _Whose(NamedTuple):
    """What a body says of a meter."""

    address: bytes
    key: bytes
    """This is empty if the address says all."""
    details: str
    profile: Profile


class _Series(NamedTuple):
    """The records that have all this in common follow one options record."""

    run: int
    lane: int
    domain: int
    whose: _Whose
    carries: Carries
    stretch: int
    """Positions in one stretch are near enough for a step."""


class _Packet(bytes):
    """A Data Set's records with room for their steps, and all else that a body must say of them."""

    series: _Series
    template: tuple[int, Layout]
    numbered: list[tuple[int, bytes]]
    """These are the records, each with its position."""
    data_set: DataSet
    date: int


class BodyEncoder(Encoder):
    """Its packets are no messages yet. `body` makes those, and may run in a thread."""

    Keys = IpfixEncoder.Keys
    keys: IpfixEncoder.Keys
    media_type = IpfixEncoder.media_type

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        wanted = self.keys.added()
        self._added = tuple(each for each in wanted if each != ipfix.COLLECTION_TIME_MILLISECONDS)
        is_readings = self.keys.records == "readings"
        self._readings = Readings(self._added, self.context) if is_readings else None
        self._meters = PerMeter(self._introduction)
        self._export_time = 0

    def _introduction(self, directory: Directory, meter: Identity) -> _Whose:
        rule, address = directory.rule(meter), packed_address(meter.address)
        name = directory.name(meter, rule)
        is_named = name != meter.at_its_site.key
        is_shared = is_named and not (rule.name and rule.is_only_for(meter))
        tags = {k: v for k, v in rule.tags.items() if not (meter.site and k == SITE_TAG)}
        profile, since, totals = directory.unfitted_profile(meter, rule), rule.since, NO_ITEM.totals
        calibrate, clock = rule.calibrate, rule.clock
        if self._readings:  # All that has been applied.
            profile, calibrate, clock = NO_PROFILE, NO_ITEM.calibrate, MeterClock()
        elif profile.counters:
            totals = directory.describe(meter, rule).profile.totals
        if directory.date is not None and any(each.least > -math.inf for each in totals.values()):
            since = max(since, directory.date)  # Such a floor does not hold for earlier records.
        place = name if is_named else None, tags, calibrate, rule.is_idle, is_shared
        members = item_members(Item(since, rule.until, *place, totals))
        if clock:
            members["clock"] = clock_members(clock)
        family = socket.AF_INET6 if len(address) > 4 else socket.AF_INET
        is_plain = address and socket.inet_ntop(family, address) == meter.key
        return _Whose(address, b"" if is_plain else meter.key.encode(), to_json(members), profile)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        introduce = self._meters.under(self.context.directory.at(entry.time))
        resend = self.context.resend if self.context.is_resending else ""
        lane = zlib.crc32(f"{self.context.identity} {resend}".encode()) & ~1 | bool(resend)
        self._export_time, room = int(wall) & 0xFFFFFFFF, bytes(relayed.STEPS.size)
        for at, data_set in entry.numbered():
            template, made = self._records(at, data_set, entry.time)
            first = at + entry.shift
            numbered = [(n, each) for n, own in enumerate(made, first) for each in own]
            if any(len(each) > _ROOM - len(room) for _, each in numbered):
                self.context.skip(data_set.meter, len(made), "a record does not fit a message")
            elif numbered:
                packet = _Packet(room.join([*(each for _, each in numbered), b""]))
                whose, carries = (
                    introduce(data_set.meter),
                    () if self._readings else data_set.carries,
                )
                packet.series = _Series(
                    entry.run, lane, data_set.domain, whose, carries, first >> 31
                )
                packet.template, packet.numbered = template, numbered
                packet.data_set, packet.date = data_set, entry.time
                parcel.add(packet, data_set)

    def _records(
        self, position: int, data_set: DataSet, arrival: int
    ) -> tuple[tuple[int, Layout], list[list[bytes]]]:
        """Return the Template ID and the layout, and the records that each of its records gives."""
        if readings := self._readings:
            template_id, layout = readings.template(data_set)
            template = template_id, extended_layout(readings.added, layout)
            return template, readings.of(position, data_set, arrival)
        layout = extended_layout(self._added, data_set.layout)
        records = extended(self._added, data_set, arrival.to_bytes(8))
        return (data_set.template_id, layout), [[each] for each in records]

    def body(self, packets: Sequence[bytes]) -> bytes:
        by_series: dict[_Series, list[_Packet]] = {}
        for packet in packets:
            assert isinstance(packet, _Packet)
            by_series.setdefault(packet.series, []).append(packet)
        file = _File(self._export_time, self.context.directory.enterprise, self.keys)
        file.of_readings = self._readings.profile if self._readings else None
        preface = {"gateway": self.context.gateway.store or "0", "batch": self.context.batch}
        file.add_text(relayed.PREFACE_TEMPLATE, relayed.PREFACE, to_json(preface))
        profiles: dict[Profile, int] = {}
        for profile in dict.fromkeys(each.whose.profile for each in by_series):
            if profile is not NO_PROFILE and len(profile_text(profile).encode()) <= _LONGEST_TEXT:
                file.add_text(relayed.PROFILE_TEMPLATE, relayed.PROFILE, profile_text(profile))
                profiles[profile] = len(profiles)
        for series in sorted(by_series, key=lambda each: each.whose[:2]):
            file.add_series(by_series[series], profiles.get(series.whose.profile))
        return file.finish()


class _File:
    """Puts Sets into messages, each after whatever a reader of the file needs first."""

    def __init__(self, export_time: int, enterprise: int, keys: IpfixEncoder.Keys) -> None:
        self._export_time, self._enterprise, self._keys = export_time, enterprise, keys
        self.of_readings: Profile | None = None
        """With `records: readings`, this describes the records of all meters."""
        self._types = DescribedTypes(may_redefine=True, is_forgetful=True)
        self._messages: list[bytes] = []
        self._sets = bytearray()
        """These are to be the next message, which is in `_domain` and has `_records`."""
        self._domain = self._records = 0
        self._sequences: dict[int, int] = {}
        self._defined: dict[tuple[int, int], Layout] = {}
        """This has the templates by domain and Template ID."""
        self._told: set[tuple[int, bytes]] = set()

    def finish(self) -> bytes:
        self._end_message()
        return b"".join(self._messages)

    def _end_message(self) -> None:
        if self._sets:
            domain, sequence = self._domain, self._sequences.get(self._domain, 0)
            message = ipfix.write_message(self._export_time, sequence, domain, bytes(self._sets))
            self._messages.append(message)
            self._sequences[domain] = sequence + self._records
            self._sets, self._records = bytearray(), 0

    def _add(self, octets: bytes, records: int = 0) -> None:
        if len(self._sets) + len(octets) > ipfix.MAX_MESSAGE - ipfix.HEADER.size:
            self._end_message()
        self._sets += octets
        self._records += records

    def _define(self, template_id: int, layout: Layout, profile: Profile | None = None) -> None:
        before = self._defined.get((self._domain, template_id))
        if before is layout:
            return
        if before:
            self._add(ipfix.withdrawal_set(template_id, ipfix.set_id_of(before)))
        if profile and self._keys.type_records:
            described, _ = self._types.for_template(self._domain, layout, profile)
            always_range = self._keys.type_ranges == "always"
            for octets, records in type_sets(described, ipfix.MAX_MESSAGE, always_range):
                if (self._domain, octets) not in self._told:
                    self._told.add((self._domain, octets))
                    self._add(octets, records)
        self._add(ipfix.template_set(template_id, layout, (), (), self._enterprise))
        self._defined[self._domain, template_id] = layout

    def add_text(self, template_id: int, element: int, text: str) -> None:
        self._define(template_id, relayed.text_layout(self._enterprise, element))
        self._add(ipfix.write_set(template_id, bytes(4) + ipfix.variable_length(text.encode())), 1)

    def add_series(self, packets: list[_Packet], profile_index: int | None) -> None:
        packets.sort(key=lambda each: each.numbered[0][0])  # A replay's may be in any order.
        run, lane, domain, whose, carries, _ = packets[0].series
        self._end_message()
        self._domain, ours = domain, self._enterprise
        # What is the same for every meter comes first and in one piece, since that packs best.
        self._define(relayed.METER_TEMPLATE, relayed.meter_layout(ours, len(whose.address)))
        self._define_for(packets[0])
        details = json.loads(whose.details)
        if carries:
            details["carries"] = carries
        if profile_index is not None:
            details["profile"] = profile_index
        texts = b"".join(map(ipfix.variable_length, (whose.key, to_json(details).encode())))
        position, counter = packets[0].numbered[0][0], packets[0].data_set.counter & 0xFFFFFFFF
        start = relayed.START.pack(run, lane, position, counter)
        record = domain.to_bytes(4) + whose.address + texts + start
        self._add(ipfix.write_set(relayed.METER_TEMPLATE, record), 1)
        for first, records in _in_sets(packets, position, counter):
            self._define_for(first)
            self._add(ipfix.write_set(first.template[0], b"".join(records)), len(records))

    def _define_for(self, packet: _Packet) -> None:
        template_id, layout = packet.template
        with_steps = relayed.with_steps(layout, self._enterprise)
        self._define(template_id, with_steps, self.of_readings or packet.series.whose.profile)


def _in_sets(
    packets: list[_Packet], position: int, counter: int
) -> Iterator[tuple[_Packet, list[bytes]]]:
    """Yield the records of each Set with their steps, after the first packet that is in it."""
    first, records, size = packets[0], list[bytes](), 0
    for packet in packets:
        own_counter, is_late = packet.data_set.counter, packet.data_set.is_late
        for own, record in packet.numbered:
            steps = own - position, (own_counter - counter) & 0xFFFFFFFF
            whole = record + relayed.STEPS.pack(*steps, is_late, packet.date)
            if records and (packet.template != first.template or size + len(whole) > _ROOM):
                yield first, records
                first, records, size = packet, [], 0
            records.append(whole)
            position, counter, size = own, own_counter, size + len(whole)
    yield first, records
