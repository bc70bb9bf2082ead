"""IPFIX messages as JSON lines, for `decode` and the demo's collector."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from mediator.captures.files import Problem, Window
from mediator.captures.tally import Recent
from mediator.captures.traffic import Datagram
from mediator.model.directory import Directory
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.meter_clock import MeterClock
from mediator.model.reading import NAME
from mediator.model.template import Field, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix.decoder import Decoder
from mediator.wire.ipfix.members import members
from mediator.wire.ipfix.messages import COLLECTION_TIME_MILLISECONDS, HEADER
from mediator.wire.ipfix.parts import parts_of
from mediator.wire.ipfix.reader import (
    IpfixReader,
    MissingTemplate,
    Record,
    find_message,
    message_length,
)
from mediator.wire.ipfix.values import arrival_time
from mediator.wire.tinyipfix.header import foreign_protocol

T = TypeVar("T")

_BLOCK, _LONGEST = 4096, 2**16
_NO_DATE = 2**32 * 1000


class IpfixLines:
    """Reads the IPFIX messages of one sender or file, and gives a JSON line for each record."""

    def __init__(self, directory: Directory, sender: str | None = None) -> None:
        """The sender stands for the meter of a domain that no options record describes."""
        self._sender = sender
        self.missing: Counter[MissingTemplate] = Counter()
        self._directory = directory
        self._reader = IpfixReader()
        self._decoder = lru_cache(maxsize=4096)(self._new_decoder)

    def _new_decoder(
        self, number: int, fields: tuple[Field, ...], profile: Profile, _: int
    ) -> Decoder:
        """Such records have not been through the core, which counts. So they have no totals."""
        elements = {key: replace(each, total=None) for key, each in profile.elements.items()}
        find = self._reader.domains[number].finder(replace(profile, elements=elements))
        if (self._directory.enterprise, NAME) in (each[:2] for each in fields):
            # With `records: readings`, the meter's clock was applied before the record was sent.
            profile = replace(profile, clock=MeterClock(), made={})
        return Decoder(Layout.of(fields), profile, find)

    def read(self, message: bytes) -> Iterator[dict[str, Any]]:
        for record in self._reader.read(message):
            if isinstance(record, MissingTemplate):
                self.missing[record] += 1
                continue
            domain = self._reader.domains[record.domain]
            address = domain.address or self._sender
            meter = mote_in(record, Identity.of(address), self._directory) if address else None
            arrival = arrival_of(record) or record.export_time * 1000
            directory = self._directory.at(arrival)
            name, profile = directory.describe(meter) if meter else ("", directory.default_profile)
            decoder = self._decoder(record.domain, record.fields, profile, domain.revision)
            line: dict[str, Any] = {"time": arrival_time(record.export_time * 1000)}
            if meter:
                line |= {"meter": name, "address": address}
                if tags := directory.tags(meter):
                    line["tags"] = tags
            line |= {"observationDomainId": record.domain, "templateId": record.template_id}
            if record.scope_count:
                line["scope"] = [
                    column.name for column in decoder.fields.columns[: record.scope_count]
                ]
            yield line | members(decoder, record.octets, arrival)

    def read_file(self, file: Window[bytes]) -> Iterator[dict[str, Any] | Problem]:
        return each_message(file, self.read)


def mote_in(record: Record, sender: Identity, directory: Directory) -> Identity:
    """An options record gives only the address, which the motes behind a sender share."""
    rule = directory.rule(sender)
    if rule.split_by and not record.scope_count:
        profile = directory.profile_of(rule)
        parts = parts_of(Layout.of(record.fields), rule.split_by, profile, is_tinyos=False)
        if parts and len(parts) == 1 and (source := parts[0].cut(record.octets)[0]):
            return sender.behind(source)
    return sender


def arrival_of(record: Record) -> int | None:
    """Return the date that `add_fields` has put into a record, if it has."""
    end = len(record.octets)
    for each in reversed(record.fields):
        if each == COLLECTION_TIME_MILLISECONDS:
            date = int.from_bytes(record.octets[end - each.length : end])
            return date if date < _NO_DATE else None
        end -= each.length
    return None


def each_message(
    file: Window[bytes], read: Callable[[bytes], Iterable[T]]
) -> Iterator[T | Problem]:
    """Yield what is read from each message. Damage costs only the messages that it has hit."""
    while file.fill(1):
        at = file.position
        try:
            message = _next_message(file)
            yield from read(message)
            file.take(len(message))
        except MalformedError as error:
            skipped = f"; {file.position - at} octets were skipped" if _find_next(file) else ""
            yield Problem(f"offset {at + error.offset}", f"{error}{skipped}")


def lacking(missing: Counter[MissingTemplate]) -> Iterator[Problem]:
    for (domain, template), count in missing.items():
        cause = f"{count} Sets of domain {domain} were skipped: the file lacks template {template}"
        yield Problem("", cause, fails=False)


class CapturedIpfix:
    """Plain IPFIX among a capture's meter traffic, as a border router or a mediator sends it."""

    def __init__(self, directory: Directory) -> None:
        self.messages = self.records = 0
        self._directory = directory
        self._sessions: Recent[tuple[str, int, int], IpfixLines] = Recent()
        self._missing: Counter[MissingTemplate] = Counter()

    @property
    def is_lacking(self) -> bool:
        return bool(self._missing)

    def read(self, datagram: Datagram) -> Iterator[dict[str, Any] | Problem]:
        if not self.messages:
            cause = (
                f"{datagram.address} sends plain IPFIX, which is read too; if it is a mediator, "
                "its records may repeat those of the meters"
            )
            yield Problem(datagram.place, cause, fails=False)
        self.messages += 1
        key = datagram.address, datagram.port, datagram.to_port
        session = self._sessions.get(key) or IpfixLines(self._directory, datagram.address)
        session.missing = self._missing
        self._sessions.put(key, session)
        for each in session.read_file(Window([datagram.octets], b"")):
            if isinstance(each, Problem):
                yield Problem(datagram.place, each)
            else:
                self.records += 1
                yield each | {"time": arrival_time(datagram.time)}

    def problems(self) -> Iterator[Problem]:
        return lacking(self._missing)


def _next_message(file: Window[bytes]) -> bytes:
    length = message_length(file.peek(HEADER.size))
    if length is None or not file.fill(length):
        raise MalformedError("short_message", "the file ends inside a message")
    if _runs_into_zeros(file.peek(length + 2), length, file.position):
        raise MalformedError("damaged_file", "a message runs into a block of zeros")
    return file.peek(length)


def _runs_into_zeros(octets: bytes, length: int, position: int) -> bool:
    """A lost disk block reads as zeros, which a record may hold too, but the next header may not."""
    in_last_block = (position + length) % _BLOCK
    is_followed = len(octets) > length
    return is_followed and 0 < in_last_block < length and not any(octets[length - in_last_block :])


def _find_next(file: Window[bytes]) -> bool:
    file.take(1)
    while ahead := file.peek(2 * _LONGEST):
        found = find_message(ahead, 0)
        # Otherwise a message before it may reach beyond `ahead`.
        if found is not None and found < _LONGEST:
            file.take(found)
            return True
        file.take(_LONGEST)
    return False


def is_ipfix(start: bytes) -> bool:
    """Tell whether a file is IPFIX. If its first message is damaged, two sound ones in a row show
    it."""
    if foreign_protocol(start) == "IPFIX":
        return True
    if (at := find_message(start, 0)) is None:
        return False
    following = at + int.from_bytes(start[at + 2 : at + 4])
    return find_message(start, following) == following
