"""IPFIX (RFC 7011): what one transport session has been told of each Observation Domain."""

import math
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Annotated, Any, BinaryIO, Literal

from mediator.model.elements import Profile
from mediator.model.identity import NOBODY, Identity, packed_address
from mediator.model.rules import FOREVER
from mediator.model.state import DataSet, Entry
from mediator.model.template import Field, Layout
from mediator.notation.keys import Remark
from mediator.notation.settings import choices_schema, one_of
from mediator.outputs.context import RefreshKeys
from mediator.outputs.document import whole_messages
from mediator.outputs.errors import RenewalError
from mediator.outputs.formats.added import AddedKeys, around_time, extended, lacking
from mediator.outputs.formats.base import Encoder
from mediator.outputs.parcel import Parcel
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.described import Described, DescribedTypes
from mediator.wire.ipfix.origin import origin_in
from mediator.wire.ipfix.reader import find_message

_RECORDS = ("raw", "readings")
_SEQUENCES = ("generate", "expand")
_HEADERS = ipfix.DATA_HEADER.size
_DOMAINS_AT_ONCE = 200
_IDLE_REFRESHES = 12
"""A domain that has sent nothing for so many refreshes is left out until it sends again."""
_NO_FIELDS = Layout.of(())
_NOTHING: frozenset[bytes] = frozenset()

_Sets = list[tuple[bytes, int]]
"""These are Sets, each with its number of Data Records."""


class _Domain:
    """What this session has sent in one Observation Domain. There is one for each meter."""

    __slots__ = (
        "added",
        "earlier",
        "idle",
        "layout",
        "located",
        "meter",
        "origin",
        "profile",
        "sequence",
        "template_id",
        "told",
        "until_refresh",
        "usual",
    )

    def __init__(self, until_refresh: float) -> None:
        self.sequence = self.idle = self.template_id = 0
        self.until_refresh = until_refresh
        self.meter = NOBODY
        self.located = NOBODY
        """The collector has been told this meter's address, unless there is an `origin`."""
        self.origin: bytes | None = None
        """The meter's records last named this original exporter."""
        self.added: tuple[bytes, ...] = ()
        """This is what `add_fields` appends, cut where the time goes."""
        self.profile: Profile | None = None
        self.layout: Layout | None = None
        """With `template_id`, this is the template that was used last."""
        self.usual: Layout | None = None
        """This is `layout` again, unless each of its records must be read for its origin."""
        self.earlier: dict[int, Layout] | None = None
        """These are any other templates that the collector has."""
        self.told = _NOTHING
        """The collector has these options templates and type records."""

    @property
    def address(self) -> bytes:
        """Return what its address record says, which is empty if it has none."""
        if self.origin is not None:
            return self.origin
        return b"" if self.located is NOBODY else packed_address(self.located.address)

    def templates(self) -> dict[int, Layout]:
        return {**(self.earlier or {}), **({self.template_id: self.layout} if self.layout else {})}


class IpfixEncoder(Encoder):
    """Writes a message for each Data Set, after whatever the collector needs to read it: the
    meter's address, the types of its elements, and the template."""

    class Keys(AddedKeys, RefreshKeys, Encoder.Keys):
        records: Annotated[str, one_of(_RECORDS), choices_schema(_RECORDS)] = "raw"
        """`readings` sends a record for each calibrated value, with the meter's name."""
        sequence: Annotated[str, one_of(_SEQUENCES), choices_schema(_SEQUENCES)] = "generate"
        type_records: bool = True
        """Describe enterprise elements to the collector (RFC 5610)."""
        type_ranges: Literal["always", "known"] = "always"
        """`known` leaves the range out of a type record if there is none that it can hold."""
        address_records: bool = True
        """Tell the collector each domain's meter address (RFC 7119)."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if self.sequence == "expand" and {"http", "https"} & {*schemes}:
                yield "sequence", "each body numbers its own records, so leave this out"
            elif self.records == "readings" and self.sequence == "expand":
                yield "sequence", "a meter's counter cannot number readings, so leave this out"

    keys: Keys
    appendable = False
    media_type = "application/ipfix"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        keys = self.keys
        self._domains: dict[int, _Domain] = {}
        self._directory = self.context.directory
        self._latest = self._directory.at(FOREVER)
        self._added = keys.added()
        self._expands = keys.sequence == "expand"
        self._limit = self.max_packet or ipfix.MAX_MESSAGE
        self._refresh_after, self._refresh_every = map(float, keys.refresh(self.lossy))
        self._is_plain = not self._added and self._refresh_every == math.inf
        self._refreshes = self._refresh_after < math.inf and not self.standalone
        self._types = DescribedTypes(self.lossy, self.standalone)
        self._present = None if self.lossy or self.standalone else self.context.gateway.present
        """This is None if nothing is to be withdrawn, as over UDP (section 8.4)."""
        self._export_time = 0
        self._to_refresh: list[int] = []

    @classmethod
    def for_bodies(cls) -> type[Encoder]:
        from mediator.outputs.formats.ipfix_bodies import BodyEncoder  # noqa: PLC0415

        return BodyEncoder

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        self._begin(wall, now)
        gaps, time = self.context.gaps, entry.time.to_bytes(8)
        if not (
            self._expands
            or self.standalone
            or (gaps and any(data_set.domain in gaps for data_set in entry.data_sets))
        ):
            self._encode_usual(entry.data_sets, time, parcel)
            return
        for data_set in entry.data_sets:
            domain, sets = self._announce(data_set, parcel)
            if gaps:
                domain.sequence = (domain.sequence + gaps.pop(data_set.domain, 0)) & 0xFFFFFFFF
            records = extended(self._added, data_set, time)
            self._send_records(sets, domain, data_set, records, parcel)

    def _begin(self, wall: float, now: float) -> None:
        # Export Time orders template actions (section 8.2), so it never goes back with the clock.
        self._export_time = max(self._export_time, int(wall)) & 0xFFFFFFFF
        if self._latest is not (latest := self.context.directory.at(FOREVER)):
            self._directory, self._latest = self.context.directory, latest
            for each in self._domains.values():
                each.meter = NOBODY  # It will be looked up again.
        if self._refreshes and self.refresh_at is None:
            self.refresh_at = now + self._refresh_after

    def _encode_usual(self, data_sets: list[DataSet], time: bytes, parcel: Parcel) -> None:
        """Encode each Data Set as one message. This loop runs for every record, so it calls
        `_announce` only if that has work, and `_send_records` only if one message is too small
        or the records say where they are from."""
        domains, packets, served = self._domains, parcel.packets, parcel.data_sets
        export_time, is_plain, room = self._export_time, self._is_plain, self._limit - _HEADERS
        added, size, set_id = self._added, 0, 0
        for data_set in data_sets:
            # This is faster than reading the fields by name.
            meter, number, template_id, layout, _, records, _, _ = data_set
            domain = domains.get(number)
            if (
                domain is None
                or domain.usual is not layout
                or domain.template_id != template_id
                or (domain.meter is not meter and domain.meter != meter)
                or domain.until_refresh <= 0.0
            ):
                domain, _ = self._announce(data_set, parcel)
                if domain.usual is None:
                    self._send_records(
                        [], domain, data_set, extended(added, data_set, time), parcel
                    )
                    continue
            length = len(records)
            count = 1 if length == layout.record_length else layout.count(records)
            if not is_plain:
                suffix = time.join(domain.added)
                records = (records if count == 1 else suffix.join(layout.split(records))) + suffix
                length = len(records)
                if length > room:
                    self._send_records(
                        [], domain, data_set, extended(added, data_set, time), parcel
                    )
                    continue
                domain.until_refresh -= 1.0
                domain.idle = 0
            if length != size or template_id != set_id:
                size, set_id = length, template_id
                pack, start, set_header = ipfix.data_message(export_time, set_id, size)
            sequence = domain.sequence
            packets.append(pack(start, sequence, number, set_header, records))
            served.append(data_set)
            domain.sequence = (sequence + count) & 0xFFFFFFFF

    def _announce(self, data_set: DataSet, parcel: Parcel) -> tuple[_Domain, _Sets]:
        """Send what the collector must know first. For a standalone message it is returned."""
        meter, number = data_set.meter, data_set.domain
        template_id, layout = self._template_for(data_set)
        if (domain := self._domains.get(number)) is None:
            domain = self._domains[number] = _Domain(self._refresh_every)
        elif self.standalone or (self.lossy and domain.until_refresh <= 0):
            self._start_over(domain)
        elif domain.until_refresh <= 0:
            self._repeat(domain, number, data_set, parcel)
        sets: _Sets = []
        origin, is_new = origin_in(data_set.layout), domain.meter != meter
        if is_new or origin.has_address:
            told = domain.address
            if is_new:
                try:
                    self._introduce(domain, number, meter)
                except RenewalError:
                    parcel.data_sets.append(data_set)
                    raise
            if origin.has_address:
                domain.origin = origin.address(data_set.split())
            if (address := domain.address) != told:
                self._locate(domain, number, address, sets)
        if self._added and (is_new or domain.layout is not layout):
            domain.added = around_time(lacking(self._added, layout), packed_address(meter.address))
        domain.usual = None if origin.is_noted else layout
        if domain.layout is not layout or domain.template_id != template_id:
            known = domain.templates() if domain.layout else {}
            before = known.pop(template_id, None)
            if before is not layout:
                if before and not self.lossy:
                    self._send([_withdrawal(template_id, before)], domain, data_set, parcel)
                self._define(domain, number, template_id, layout, sets)
            domain.template_id, domain.layout, domain.earlier = template_id, layout, known or None
        if sets and not self.standalone:
            self._send(sets, domain, data_set, parcel)
            sets = []
        return domain, sets

    def _template_for(self, data_set: DataSet) -> tuple[int, Layout]:
        return data_set.template_id, data_set.layout

    def _profile_for(self, meter: Identity) -> Profile:
        """Return the elements that the collector gets."""
        return self._directory.describe(meter).profile

    def _send_records(
        self,
        sets: _Sets,
        domain: _Domain,
        data_set: DataSet,
        records: list[bytes],
        parcel: Parcel,
    ) -> None:
        """Send these records in Sets that each fit a message."""
        room = self._limit - _HEADERS
        content, count = bytearray(), 0
        for record in records:
            if count and len(content) + len(record) > room:
                sets.append((ipfix.write_set(domain.template_id, bytes(content)), count))
                content, count = bytearray(), 0
            content += record
            count += 1
        if count:
            sets.append((ipfix.write_set(domain.template_id, bytes(content)), count))
        self._send(sets, domain, data_set, parcel, essential=False)
        domain.until_refresh -= 1
        domain.idle = 0

    def _start_over(self, domain: _Domain) -> None:
        domain.meter, domain.located, domain.told = NOBODY, NOBODY, _NOTHING
        domain.layout = domain.usual = domain.earlier = domain.origin = None
        domain.until_refresh = self._refresh_every

    def _introduce(self, domain: _Domain, number: int, meter: Identity) -> None:
        profile = self._profile_for(meter)
        changed = domain.profile and profile.elements != domain.profile.elements
        if changed and domain.profile and profile.is_named:  # A new name comes in a new template.
            changed = not domain.profile.elements.items() <= profile.elements.items()
        if changed and self.keys.type_records and not self.standalone:
            # RFC 5610 section 3.9: within a session an element cannot be described anew.
            raise RenewalError(f"the profile of domain {number} has changed")
        if self._present:  # The meter of a record in the backlog may be gone already.
            self.in_doubt.setdefault(number, False)
        if domain.located != meter:
            domain.origin = None
        domain.meter, domain.located, domain.profile = meter, meter, profile

    def _locate(self, domain: _Domain, number: int, address: bytes, sets: _Sets) -> None:
        if address and self.keys.address_records:
            self._tell(domain, ((ipfix.ADDRESS_TEMPLATES[len(address)].set, 0),), sets)
            sets.append((ipfix.address_set(number, address), 1))

    def _define(
        self, domain: _Domain, number: int, template_id: int, layout: Layout, sets: _Sets
    ) -> None:
        """Types come first: a collector binds a template's fields to them as it reads it."""
        misfits: tuple[Field, ...] = ()
        if self.keys.type_records and domain.profile:
            described, misfits = self._types.for_template(number, layout, domain.profile)
            always_range = self.keys.type_ranges == "always"
            self._tell(domain, type_sets(described, self._limit, always_range), sets)
        added, ours = self._added and lacking(self._added, layout), self._directory.enterprise
        sets.append((ipfix.template_set(template_id, layout, added, misfits, ours), 0))

    @staticmethod
    def _tell(domain: _Domain, wanted: tuple[tuple[bytes, int], ...], sets: _Sets) -> None:
        if wanted:
            news, domain.told = _news(domain.told, wanted)
            sets += news

    def _send(
        self,
        sets: _Sets,
        domain: _Domain,
        data_set: DataSet,
        parcel: Parcel,
        *,
        essential: bool = True,
    ) -> None:
        """Put Sets into as few messages as the size limit allows."""
        number, counter = data_set.domain, data_set.counter
        body, count, room = b"", 0, self._limit - ipfix.HEADER.size
        for octets, records in (*sets, (b"", 0)):  # The empty Set ends the last message.
            if body and (not octets or len(body) + len(octets) > room):
                sequence = counter if self._expands else domain.sequence
                message = ipfix.write_message(self._export_time, sequence, number, body)
                parcel.add(message, data_set, essential=essential)
                domain.sequence = (domain.sequence + count) & 0xFFFFFFFF
                body, count = b"", 0
            body += octets
            count += records
        if self._expands:
            domain.sequence = counter & 0xFFFFFFFF

    def refresh(self, parcel: Parcel, wall: float, now: float) -> None:
        """Send the templates again (section 8.4), for a few domains at a time."""
        self._export_time = max(self._export_time, int(wall)) & 0xFFFFFFFF
        self._to_refresh = self._to_refresh or list(self._domains)
        some = self._to_refresh[:_DOMAINS_AT_ONCE]
        self._to_refresh = self._to_refresh[_DOMAINS_AT_ONCE:]
        if not self._to_refresh:
            self.refresh_at = now + self._refresh_after
        for number in some:
            domain = self._domains[number]
            domain.idle += 1
            if domain.layout is None or (self.lossy and domain.idle > _IDLE_REFRESHES):
                domain.until_refresh = 0
                continue
            self._repeat(
                domain,
                number,
                DataSet(NOBODY, number, 0, domain.layout, domain.sequence, b""),
                parcel,
            )

    def _repeat(self, domain: _Domain, number: int, data_set: DataSet, parcel: Parcel) -> None:
        """Send again all that the collector has been told of a domain. That is no error (section
        8.1)."""
        domain.told, domain.until_refresh = _NOTHING, self._refresh_every
        sets: _Sets = []
        self._locate(domain, number, domain.address, sets)
        for template_id, layout in domain.templates().items():
            self._define(domain, number, template_id, layout, sets)
        if sets:
            self._send(sets, domain, data_set, parcel)

    def released(self, domain: int) -> None:
        if self._present and domain in self._domains:
            self.in_doubt[domain] = True

    def withdraw(self, parcel: Parcel, wall: float) -> None:
        """Withdraw the templates of meters that have left their domains (RFC 7119 section 4.1). A
        domain keeps its Sequence Number, for the collector does too."""
        assert self._present
        self._export_time = max(self._export_time, int(wall)) & 0xFFFFFFFF
        for _ in range(min(len(self.in_doubt), _DOMAINS_AT_ONCE)):
            number, was_released = self.in_doubt.popitem()
            domain = self._domains[number]
            if domain.located is NOBODY:
                continue
            stand_in = DataSet(NOBODY, number, 0, _NO_FIELDS, domain.sequence, b"")
            templates, sets = domain.templates(), []
            if self._present.owner(number) != domain.located:
                sets = [_withdrawal(*each) for each in templates.items()]
                sets += [
                    (ipfix.withdrawal_set(each.id, ipfix.OPTIONS_TEMPLATE_SET), 0)
                    for each in ipfix.OPTIONS_TEMPLATES
                    if each.set in domain.told
                ]
                self._start_over(domain)
            elif was_released:
                kept = {each: templates.pop(each) for each in self._still_used(domain, templates)}
                sets = [_withdrawal(*each) for each in templates.items()]
                domain.layout = kept.pop(domain.template_id, None)
                if domain.layout is None:
                    domain.usual = None
                    domain.template_id, domain.layout = kept.popitem() if kept else (0, None)
                domain.earlier = kept or None
            self._send(sets, domain, stand_in, parcel)

    def _still_used(self, domain: _Domain, templates: dict[int, Layout]) -> list[int]:
        """Of a domain that has a meter again, only the last template is known to be in use. But an
        IPFIX exporter says which it has."""
        assert self._present
        announced = self._present.announced(domain.located)
        if announced is None:
            return [domain.template_id]
        return [each for each in templates if each in announced]

    @classmethod
    def whole_length(cls, file: BinaryIO) -> int | None:
        size = file.seek(0, 2)

        def end_of(at: int) -> int:
            file.seek(at)
            version, length = ipfix.SET_HEADER.unpack(file.read(4).ljust(4, b"\0"))
            is_damaged = at + length > size and find_message(file.read(), 0) is not None
            if version != ipfix.VERSION or length < ipfix.HEADER.size or is_damaged:
                raise ValueError("no message starts here")
            return int(at + length)

        return whole_messages(file, end_of)


def _withdrawal(template_id: int, layout: Layout) -> tuple[bytes, int]:
    return ipfix.withdrawal_set(template_id, ipfix.set_id_of(layout)), 0


@lru_cache(maxsize=1024)
def type_sets(
    described: Described, limit: int, always_range: bool
) -> tuple[tuple[bytes, int], ...]:
    profile, numbers = described
    elements = [profile.elements[number] for number in numbers]
    templates = dict.fromkeys(
        (ipfix.type_template(element, always_range).set, 0) for element in elements
    )
    return *templates, *(
        (ipfix.type_set(each, limit - ipfix.HEADER.size, always_range), 1) for each in elements
    )


@lru_cache(maxsize=1024)
def _news(
    told: frozenset[bytes], wanted: tuple[tuple[bytes, int], ...]
) -> tuple[_Sets, frozenset[bytes]]:
    """Return the wanted Sets that have not been told, and all that will then have been. This is
    cached, so that like meters share one record of what they were told."""
    news = [(octets, records) for octets, records in wanted if octets not in told]
    return news, told | {octets for octets, _ in wanted}
