"""IPFIX messages as JSON lines, for `decode` and the demo's collector."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from mediator.captures import hexlines
from mediator.captures.files import Problem
from mediator.model.directory import Directory
from mediator.model.template import Field
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix.reader import IpfixReader, MissingTemplate, find_message, message_length
from mediator.wire.ipfix.records import RecordReader
from mediator.wire.ipfix.values import arrival_time
from mediator.wire.tinyipfix.header import foreign_protocol

_BLOCK = 4096


class IpfixLines:
    def __init__(self, directory: Directory) -> None:
        self.missing: Counter[MissingTemplate] = Counter()
        self._directory = directory
        self._reader = IpfixReader()
        self._record_reader = lru_cache(maxsize=4096)(self._new_record_reader)

    def _new_record_reader(
        self, number: int, fields: tuple[Field, ...], address: str | None, _: int
    ) -> RecordReader:
        profile = (
            self._directory.describe(address).profile
            if address
            else self._directory.default_profile
        )
        return RecordReader(fields, self._reader.domains[number].finder(profile))

    def read(self, message: bytes) -> Iterator[dict[str, Any]]:
        for record in self._reader.read(message):
            if isinstance(record, MissingTemplate):
                self.missing[record] += 1
                continue
            domain = self._reader.domains[record.domain]
            reader = self._record_reader(
                record.domain, record.fields, domain.address, domain.revision
            )
            line: dict[str, Any] = {"time": arrival_time(record.export_time * 1000)}
            if domain.address:
                line |= {
                    "meter": self._directory.describe(domain.address).name,
                    "address": domain.address,
                }
            line |= {"observationDomainId": record.domain, "templateId": record.template_id}
            if record.scope_count:
                line["scope"] = [column.name for column in reader.columns[: record.scope_count]]
            line["fields"], line["readings"] = reader.read(record.octets)
            yield line

    def read_file(self, data: bytes) -> Iterator[dict[str, Any] | Problem]:
        """Damage costs only the messages that it has hit."""
        at = 0
        while at < len(data):
            try:
                end = _message_end(data, at)
                yield from self.read(data[at:end])
            except MalformedError as error:
                following = find_message(data, at + 1)
                skipped = f"; {following - at} octets were skipped" if following else ""
                offset = error.offset if error.reason == "not_ipfix" else at + error.offset
                yield Problem(f"offset {offset}", f"{error}{skipped}")
                end = following or len(data)
            at = end


def _message_end(data: bytes, at: int) -> int:
    length = message_length(data, at)
    if length is None or (end := at + length) > len(data):
        raise MalformedError("short_message", "the file ends inside a message")
    block = end - end % _BLOCK
    if at < block < end < len(data) and not any(data[block : end + 2]):
        raise MalformedError("damaged_file", "a message runs into a block of zeros")
    return end


def ipfix_octets(data: bytes, text: str | None) -> bytes | None:
    """The messages of an IPFIX file, which may be in hex. None if it is no such file."""
    if text is not None:
        parsed = list(hexlines.read_lines(text))
        data = b"".join(line.octets for line in parsed if isinstance(line, hexlines.Line))
        if not parsed or any(isinstance(line, MalformedError) for line in parsed):
            return None
    if foreign_protocol(data) == "IPFIX":
        return data
    start = data[: 2**18]  # it may be damaged: then two messages in a row tell
    if (at := find_message(start, 0)) is not None:
        following = at + int.from_bytes(data[at + 2 : at + 4])
        return data if find_message(start, following) == following else None
    return None
