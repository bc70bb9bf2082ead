"""`add_fields`: a record's arrival and its meter's address, appended unless the record has them."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated

from mediator.model.identity import as_ipv6, packed_address
from mediator.model.state import DataSet
from mediator.model.template import Field, Layout
from mediator.notation.keys import OwnKeys
from mediator.notation.settings import ONE_OR_MORE, choices_schema, one_of
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.origin import origin_in
from mediator.wire.ipfix.times import TIME_FIELDS

ADDED_FIELDS = {
    "collectionTimeMilliseconds": ipfix.COLLECTION_TIME_MILLISECONDS,
    "observationTimeMilliseconds": ipfix.OBSERVATION_TIME_MILLISECONDS,
    "originalExporterIPv6Address": ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS,
    "originalExporterIPv4Address": ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS,
}


class AddedKeys(OwnKeys):
    add_fields: Annotated[
        list[Annotated[str, one_of(ADDED_FIELDS), choices_schema(ADDED_FIELDS)]], ONE_OR_MORE
    ] = []
    """Appended to each record that lacks them, and to its template."""

    def added(self) -> tuple[Field, ...]:
        return tuple(ADDED_FIELDS[name] for name in dict.fromkeys(self.add_fields))


@lru_cache(maxsize=1024)
def lacking(wanted: tuple[Field, ...], layout: Layout) -> tuple[Field, ...]:
    """Return the wanted fields that are to be added. An observation time of any precision will do."""
    held = set(layout.fields)
    if not held.isdisjoint(TIME_FIELDS):
        held |= TIME_FIELDS
    return tuple(field for field in wanted if field not in held)


@lru_cache(maxsize=1024)
def extended_layout(wanted: tuple[Field, ...], layout: Layout) -> Layout:
    return Layout.of((*layout.fields, *lacking(wanted, layout)), layout.scopes)


def around_time(added: Iterable[Field], address: bytes) -> tuple[bytes, ...]:
    """Return the values of these fields, cut wherever the time goes, so that the time joins them."""
    parts = [b""]
    for field in added:
        if field == ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS:
            parts[-1] += as_ipv6(address)
        elif field == ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS:
            parts[-1] += address if len(address) == field.length else bytes(field.length)
        else:
            parts.append(b"")
    return tuple(parts)


def suffixes(added: tuple[Field, ...], data_set: DataSet, arrival: bytes) -> list[bytes]:
    """Return the values of these fields for each record. What a record says of its own origin goes
    before what this gateway has seen."""
    origin, found = origin_in(data_set.layout), []
    parts = around_time(added, packed_address(data_set.meter.address))
    for record in data_set.split():
        if origin.has_address:
            parts = around_time(added, origin.address([record]))
        found.append((origin.collection_time(record) or arrival).join(parts))
    return found


def extended(wanted: tuple[Field, ...], data_set: DataSet, arrival: bytes) -> list[bytes]:
    """Return each record, with the wanted fields that it lacks."""
    records = data_set.split()
    if not wanted:
        return records
    ends = suffixes(lacking(wanted, data_set.layout), data_set, arrival)
    return [record + end for record, end in zip(records, ends, strict=True)]
