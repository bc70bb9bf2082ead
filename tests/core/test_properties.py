import json

import cbor2
from hypothesis import example, given
from hypothesis import strategies as st

from mediator.config.profiles import built_in_profiles
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.template import Field, Layout
from mediator.store import rows
from tests.support.core import Core
from tests.support.ipfix import Session
from tests.support.messages import COUNT, DIALECTS, data, in_dialect, template
from tests.support.strategies import traffic

RULES = [
    Rule(Prefix.parse("10.0.0.1"), profile=built_in_profiles()["tinyos-iris"]),
    Rule(Prefix.parse("fd00::/64"), templates={256: Layout.of([Field(32473, 1, 4)])}),
    Rule(Prefix.parse("10.0.0.2"), split_by="32473/1"),
]


def run(events, shortcuts=True, **options):
    core = Core(RULES, **options)
    for datagram, address, port, after in events:
        core.send(datagram, address=address, port=port, after=after)
        for meter in () if shortcuts else core.fleet.meters.values():
            meter.shortcut = None
            core.intake._by_likeness.clear()
    return core


@given(traffic, st.sampled_from([None, None, *DIALECTS]), st.booleans(), st.booleans())
def test_no_input_makes_the_core_raise_and_the_output_is_valid_ipfix(events, dialect, udp, tight):
    limits = (
        {"meters": 1, "templates_per_meter": 1, "held_total": 900, "ports_per_meter": 1}
        if tight
        else {}
    )
    core, session = run(events, dialect=dialect, limits=limits), Session(udp)
    for packet in core.encode(lossy=udp):
        session.read(packet)
    assert [record.octets for record in session.records] == core.records


@given(traffic)
def test_every_record_is_valid_json_and_senml_and_survives_the_store(events):
    core = run(events)
    for name, load in (
        ("json", json.loads),
        ("senml+json", json.loads),
        ("senml+cbor", cbor2.loads),
    ):
        assert len([load(packet) for packet in core.encode(name)]) == len(core.records)
    for entry in core.entries:
        assert (
            rows.unpack_entries(
                rows.pack_entry(entry.first, entry.time, entry.run, entry.data_sets)
            )[0]
            == entry
        )


@given(traffic)
@example(
    [
        (d, "10.0.0.1", 1, 1)
        for d in (template(), data(1), data(2), data(2), data(3), data(5), data(4))
    ]
)
def test_the_shortcut_changes_nothing(events):
    def outcome(core):
        meters = {key: meter.state for key, meter in core.fleet.meters.items()}
        return (
            core.entries,
            meters,
            core.ledger.dropped,
            core.ledger.duplicate,
            list(core.fleet.held),
        )

    assert outcome(run(events)) == outcome(run(events, shortcuts=False))


@given(traffic)
def test_other_senders_cannot_disturb_a_meter(events):
    announcement, reading = in_dialect("tinyos", COUNT, b"mine")
    core = run([(announcement, "10.9.9.9", 1, 1), *events, (reading, "10.9.9.9", 1, 1)])
    assert [each.records for each in core.data_sets if each.meter.key == "10.9.9.9"] == [b"mine"]
