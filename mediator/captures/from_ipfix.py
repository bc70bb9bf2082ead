"""An IPFIX archive's records as their meters sent them, for `replay`."""

from collections import Counter
from collections.abc import Iterable, Iterator

from mediator.captures.files import Problem, Window
from mediator.captures.from_json import Faults
from mediator.captures.ipfix_lines import arrival_of, each_message, lacking, mote_in
from mediator.captures.known import Known, run_of
from mediator.model.identity import as_ipv6, packed_address
from mediator.model.reading import NAME
from mediator.model.state import DataSet, Entry
from mediator.model.template import Layout
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.reader import IpfixReader, MissingTemplate, Record

_NO_ARRIVALS = (
    "it lacks the times of arrival, so a record without a time of its own gets the second at which "
    "it was written; `add_fields: collectionTimeMilliseconds` gives an archive the arrivals"
)


def from_ipfix(parts: Iterable[Window[bytes]], known: Known) -> Iterator[Entry | Problem]:
    reader, missing, faults = IpfixReader(), Counter[MissingTemplate](), Faults("left out")
    lacks_arrivals = False

    def read(message: bytes) -> Iterator[Entry]:
        nonlocal lacks_arrivals
        index = 0
        for each in reader.read(message):
            if isinstance(each, MissingTemplate):
                missing[each] += 1
            elif not each.scope_count:
                try:
                    yield _entry(each, index, reader.domains[each.domain].address, known)
                    lacks_arrivals |= arrival_of(each) is None
                except ValueError as error:
                    faults.note(error)
                index += 1

    for part in parts:
        yield from each_message(part, read)
    yield from (each._replace(fails=True) for each in lacking(missing))
    yield from faults.problems()
    if lacks_arrivals:
        yield Problem("", _NO_ARRIVALS, fails=False)


def _entry(record: Record, index: int, address: str | None, known: Known) -> Entry:
    """`index` is the record's place in its message. Raises ValueError."""
    if (known.directory.enterprise, NAME) in (each[:2] for each in record.fields):
        raise ValueError(
            "they were written with `records: readings`, so no profile applies to them"
        )
    if not (meter := known.meter(record.domain, address)):
        raise ValueError(
            f"nothing says which meter has domain {record.domain}; give one that `domain`"
        )
    if meter.source is None:
        meter = mote_in(record, meter, known.directory)
    fields, octets = list(record.fields), record.octets
    own = packed_address(meter.address)
    added = {
        ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS: as_ipv6(own),
        ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS: own if len(own) == 4 else bytes(4),
    }
    while len(fields) > 1 and (
        fields[-1] == ipfix.COLLECTION_TIME_MILLISECONDS
        or added.get(fields[-1]) == octets[-fields[-1].length :]
    ):
        octets = octets[: -fields.pop().length]
    if not octets:
        raise ValueError("they are empty")
    if (date := arrival_of(record)) is None:
        # A backlog is written within a second, so only the Sequence Number tells its records apart.
        date, number = record.export_time * 1000, record.sequence + index
        run = run_of(meter.key, date, octets)
    else:
        run = run_of(meter.key, date, octets, index)
        number = run % 10**6
    data_set = DataSet(meter, record.domain, record.template_id, Layout.of(fields), 0, octets)
    return Entry(0, 1, date, run, [data_set], shift=number)
