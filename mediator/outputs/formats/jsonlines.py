"""One JSON object a record, with values as RFC 7373 writes them."""

import json
from collections.abc import Iterator
from typing import Any

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.state import DataSet, Entry
from mediator.outputs.formats.base import Encoder
from mediator.outputs.parcel import Parcel
from mediator.wire.ipfix.records import reader_for
from mediator.wire.ipfix.values import arrival_time

# ASCII only: then no text from a meter can end a line or steer a terminal.
to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


JSON_STARTS = b'{"', b"[{"


def json_lines(entry: Entry, directory: Directory) -> Iterator[tuple[dict[str, Any], DataSet]]:
    time = arrival_time(entry.time)
    for first, data_set in entry.numbered():
        meter, domain, template_id, layout, _, records = data_set
        name, profile = directory.describe(meter)
        address = Identity.parse(meter).address
        reader = reader_for(layout, profile)
        for position, record in enumerate(layout.split(records), first):
            fields, readings = reader.read(record)
            line = {
                "id": f"{entry.run:012x}-{position}",
                "time": time,
                "meter": name,
                "address": address,
                "observationDomainId": domain,
                "templateId": template_id,
                "fields": fields,
                "readings": readings,
            }
            if reader.times:
                line |= reader.observed(record, entry.time)
            yield line, data_set


class JsonEncoder(Encoder):
    suffixes = ("json", "jsonl", "ndjson")
    file_starts = JSON_STARTS

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        end = "" if self.standalone else "\n"
        for line, data_set in json_lines(entry, self.context.directory):
            parcel.add((to_json(line) + end).encode(), data_set)
