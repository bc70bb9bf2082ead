"""IPFIX messages as JSON lines, for `decode` and the demo's collector."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from mediator.model.directory import Directory
from mediator.model.template import Field
from mediator.wire.ipfix.reader import IpfixReader, MissingTemplate
from mediator.wire.ipfix.records import RecordReader
from mediator.wire.ipfix.values import arrival_time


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
            self._directory.describe(address)[1] if address else self._directory.default_profile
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
                    "meter": self._directory.describe(domain.address)[0],
                    "address": domain.address,
                }
            line |= {"observationDomainId": record.domain, "templateId": record.template_id}
            if record.scope_count:
                line["scope"] = [column.name for column in reader.columns[: record.scope_count]]
            line["fields"], line["readings"] = reader.read(record.octets)
            yield line
