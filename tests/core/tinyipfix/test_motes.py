"""`split_by`: the motes behind an aggregator, a concentrator or a serial line."""

import json
import struct
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.config.profiles import built_in_profiles
from mediator.core.fleet import Fleet
from mediator.core.tinyipfix.hints import hints_for
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile
from mediator.model.identity import Identity
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from tests.support.core import START, Core
from tests.support.ipfix import Session
from tests.support.messages import DIALECTS, IRIS, data, hexadecimal, in_dialect, message, template
from tests.support.meters import who

PROFILES = built_in_profiles()
SENDER = Prefix.parse("10.0.0.1")
ID, VALUE, TIME = (32473, 7, 2), (32473, 1, 2), (0, 322, 4)
SPLIT = Rule(SENDER, split_by="32473/7")
TWO = template((VALUE, ID, VALUE, ID))
BOARD = (0xABCDABCD, 1, 2), (0xABCDABCD, 2, 4)
BOARDS = Rule(SENDER, profile=PROFILES["micropython-esp32"], split_by="nodeId")


def words(*numbers):
    return struct.pack(f"!{len(numbers)}H", *numbers)


def series(core):
    """Each meter's records, without the address."""
    found = {}
    for each in core.data_sets:
        found.setdefault(each.meter.key.removeprefix("10.0.0.1"), []).extend(
            each.layout.split(each.records)
        )
    return found


def hints(core):
    return [
        f"{n.event}: {n.details['hint']}"
        for n in core.notebook.take_notices()
        if "hint" in n.details
    ]


def radio(core, source=""):
    counter = core.meter("10.0.0.1" + source).counter
    counts = counter.lost, counter.reordered, counter.duplicated, counter.rebooted
    return counts if counter.is_telling else "unknown"


def test_each_mote_keeps_its_series_when_the_groups_change_places():
    core = Core([SPLIT]).send(TWO, data(1, words(1, 11, 2, 12)), data(2, words(4, 12, 3, 11)))
    assert series(core) == {
        "#11": [words(1, 11), words(3, 11)],
        "#12": [words(2, 12), words(4, 12)],
    }
    assert len({meter.domain for meter in core.fleet.meters.values()}) == 3
    assert hints(core) == []


@st.composite
def aggregates(draw):
    """Fields, records, and for each record who owns which field's octets."""
    kinds = draw(st.permutations([(32473, n, draw(st.integers(1, 3))) for n in range(1, 7)]))
    sizes = draw(st.tuples(st.integers(0, 1), st.integers(1, 3), st.integers(0, 2)))
    before, group, after = kinds[: sizes[0]], kinds[1 : 1 + sizes[1]], kinds[4 : 4 + sizes[2]]
    group.insert(draw(st.integers(0, len(group))), ID)
    count, is_marked = draw(st.integers(2, 5)), draw(st.booleans())
    fields, records, expected = [], [], {}
    for _ in range(draw(st.integers(1, 3))):
        fields, record, senders = [], b"", []
        for high, own in [(None, before), *enumerate([group] * count), (None, after)]:
            mote = draw(st.integers(0, 3) | st.integers(0, 65535))
            values = [
                words(mote) if f == ID else draw(st.binary(min_size=f[2], max_size=f[2]))
                for f in own
            ]
            record += b"".join(values)
            if high is None:
                owned = [(9 if is_marked else pen, n, size) for pen, n, size in own]
                senders += zip(owned, values, strict=True)
                fields += owned
            else:
                expected.setdefault(f"#{mote}", []).append(list(zip(own, values, strict=True)))
                fields += [(pen, n + 256 * high * is_marked, size) for pen, n, size in own]
        records.append(record)
        if senders:
            expected.setdefault("", []).append(senders)
    return fields, b"".join(records), expected, is_marked


def owned_fields(core):
    """As a collector reads them."""
    names = {
        meter.domain: meter.identity.key.removeprefix("10.0.0.1")
        for meter in core.fleet.meters.values()
    }
    found = {}
    for record in Session().feed(b"".join(core.encode())).records:
        fields = list(zip(record.fields, record.values, strict=True))
        found.setdefault(names[record.domain], []).append(fields)
    return found


@given(aggregates(), st.sampled_from(DIALECTS), st.booleans())
def test_splitting_neither_loses_invents_nor_misattributes_a_field(aggregate, dialect, is_held):
    fields, records, expected, is_marked = aggregate
    messages = in_dialect("tinyos" if is_marked else dialect, fields, records)
    core = Core([SPLIT], dialect="tinyos" if is_marked else dialect)
    assert owned_fields(core.send(*messages[:: -1 if is_held else 1])) == expected


@given(
    st.lists(st.sampled_from([ID, VALUE, (32473, 2, 2), (32473, 3, 2)]), min_size=1, max_size=12)
)
def test_in_any_layout_each_field_leaves_once_and_a_mote_has_only_its_own_id(fields):
    values = [words(n) for n in range(len(fields))]
    found = owned_fields(Core([SPLIT]).send(template(fields), data(1, b"".join(values))))
    leaving = Counter(pair for records in found.values() for record in records for pair in record)
    assert leaving == Counter(zip(fields, values, strict=True))
    for source, (record,) in found.items():
        assert not source or [v for f, v in record if f == ID] == [words(int(source[1:]))]


def test_groups_that_cannot_be_told_apart_stay_the_senders_and_the_log_says_so():
    core = Core([SPLIT]).send(
        template((VALUE, ID, VALUE, ID, VALUE)), data(1, words(1, 2, 3, 4, 5))
    )
    assert series(core) == {"": [words(1, 2, 3, 4, 5)]}
    assert "can be grouped in several ways" in hints(core)[0]


def test_a_time_outside_the_groups_dates_each_of_them():
    core = Core([SPLIT]).send(
        template((TIME, ID, VALUE, ID, VALUE)), data(1, b"time" + words(1, 5, 2, 6))
    )
    assert series(core) == {"#1": [b"time" + words(1, 5)], "#2": [b"time" + words(2, 6)]}


def test_it_dates_unlike_groups_too_and_each_of_a_motes_layouts_has_its_own_template_id():
    core = Core([SPLIT]).send(template((TIME, VALUE, ID, (32473, 2, 2), ID)))
    core.send(data(1, b"time" + words(5, 1, 6, 1)), data(2, b"time" + words(7, 1, 8, 1)))
    assert series(core) == {"#1": [b"time" + words(n, 1) for n in (5, 6, 7, 8)]}
    assert [each.template_id for each in core.data_sets] == [256, 293, 256, 293]


def test_a_tinyos_group_without_an_id_stays_the_senders():
    core = Core([Rule(SENDER, split_by="4037673130/165")])
    core.send(
        *in_dialect("tinyos", [(0xF0AA00AA, n, 2) for n in (0xA5, 0xA0, 0x1A0)], words(1, 2, 3))
    )
    assert series(core) == {"#1": [words(1, 2)], "": [words(3)]}


def test_tinyos_groups_get_the_profiles_names():
    fields = [(0xF0AA00AA, n, 2) for n in (0xA0, 0xA5, 0x1A5, 0x1A0, 0x1A1)]
    core = Core([Rule(SENDER, profile=PROFILES["tinyos-iris"], split_by="nodeId")])
    core.send(*in_dialect("tinyos", fields, words(0, 1, 2, 501, 9)))
    found = {line["meter"]: line["readings"] for line in map(json.loads, core.encode("json"))}
    warm = {"temperature": {"value": 24.11, "unit": "Cel"}, "sound": {"value": 9}}
    assert found == {"10.0.0.1#1": {}, "10.0.0.1#2": warm}


def test_a_record_with_one_id_goes_whole_and_one_with_none_stays():
    core = Core([Rule(SENDER, split_by="observationDomainId")])
    core.send(template((VALUE, (0, 149, 4))), template((VALUE,), 129))
    core.send(data(1, words(1, 0, 8, 2, 1, 0, 3, 0, 8)), data(2, words(4), 129))
    expected = {"#8": [words(1, 0, 8), words(3, 0, 8)], "#65536": [words(2, 1, 0)], "": [words(4)]}
    assert series(core) == expected


@pytest.mark.parametrize(
    ("kind", "octets", "source"),
    [
        ("string", b"room-1\0\0", "#room-1"),
        ("string", b"1/2/3", "#1%2F2%2F3"),
        ("string", b"a\n#\xff", "#a%0A%23%FF"),
        ("string", b"\0\0", ""),
        ("signed8", b"\xff", "#-1"),
        ("macAddress", bytes(range(6)), "#00:01:02:03:04:05"),
        ("ipv6Address", b"\xfd" + bytes(14) + b"\5", "#fd00::5"),
        ("octetArray", bytes(8) + b"\xab", "#0000000000000000ab"),
    ],
)
def test_an_id_of_any_type_stays_text_in_the_key(kind, octets, source):
    profile = Profile("own", {(32473, 7): Element(32473, 7, "place", kind)})
    core = Core([Rule(SENDER, profile=profile, split_by="place")])
    assert series(core.send(template([(32473, 7, len(octets))]), data(1, octets))) == {
        source: [octets]
    }
    identity = Identity.parse("10.0.0.1" + source)
    assert (identity.address, identity.is_instrument) == ("10.0.0.1", False)


def test_a_serial_device_with_a_number_sign_is_no_mote():
    path = "/dev/serial/by-id/usb-Board_#1-if00-port0"
    assert (Identity.parse(path)[1:4], Identity.parse(path + "#7")[1:4]) == (
        (path, None, None),
        (path, None, "7"),
    )


def test_a_mote_has_its_own_name_domain_and_profile_and_else_is_like_its_sender():
    iris, telosb = PROFILES["tinyos-iris"], PROFILES["contiki-telosb"]
    directory = Directory(
        [
            Rule(Prefix.parse("10.0.0.0/8"), profile=telosb, quiet_after=9),
            Rule(SENDER, name="hub", domain=5, profile=iris, split_by="nodeId"),
            Rule(Prefix.parse("10.0.0.0/8"), source="11", name="cellar", domain=6),
            Rule(SENDER, source="13", profile=telosb),
        ]
    )
    described = [directory.describe(who(f"10.0.0.1#{n}")) for n in (11, 12, 13)]
    assert described == [("cellar", iris), ("hub#12", iris), ("hub#13", telosb)]
    rules = [directory.rule(who(f"10.0.0.1#{n}")) for n in (11, 12)]
    assert [(rule.domain, rule.quiet_after) for rule in rules] == [(6, 9), (None, 9)]
    assert directory.sources("10.0.0.1") == []


def test_motes_count_against_the_limit_and_one_that_is_refused_costs_only_itself():
    rules = [replace(SPLIT, name="hub"), Rule(SENDER, source="14", name="cellar")]
    core = Core(rules, {"meters": 2}).send(TWO, data(1, words(1, 11, 2, 12)))
    core.send(data(2, words(3, 12, 4, 13)), data(3, words(5, 14, 6, 11)))
    assert series(core) == {"#11": [words(1, 11), words(6, 11)], "#14": [words(5, 14)]}
    assert (core.ledger.skipped, core.ledger.dropped) == ({"meter_limit": 1}, {"meter_limit": 1})
    assert core.losses["meter_limit"].messages == 2


def test_held_data_is_split_and_each_mote_was_heard_when_its_data_came():
    core = Core([SPLIT]).send(data(1, words(1, 11, 2, 12))).send(TWO, after=60_000)
    assert list(series(core)) == ["#11", "#12"]
    assert core.meter("10.0.0.1#12").last_heard == core.entries[0].time == START + 10


def board(node, *numbers):
    """A number is a data message, and a string a template message with that number."""
    announcement, reading = in_dialect("micropython", BOARD, struct.pack("!Hf", node, 21.5))
    return [
        message(0, int(n), (announcement if isinstance(n, str) else reading)[3:]) for n in numbers
    ]


def interleaved(*boards):
    return [each for turn in zip(*boards, strict=True) for each in turn]


def habit(first):
    return [str(n) if (n - first) % 5 == 0 else n for n in range(first, first + 300)]


@pytest.mark.parametrize("firsts", [(0, 0), (0, 1), (0, 100), (7, 8, 9), (200, 3, 90, 91)])
@pytest.mark.parametrize("split_by", ["nodeId", None])
def test_boards_on_one_line_show_no_false_loss(firsts, split_by):
    messages = interleaved(*(board(node, *habit(first)) for node, first in enumerate(firsts)))
    core = Core([replace(BOARDS, split_by=split_by)]).send(*messages, after=500)
    assert (len(core.records), radio(core)) == (240 * len(firsts), "unknown")
    for node in range(len(firsts)) if split_by else ():
        assert radio(core, f"#{node}") == (0, 0, 0, 0)


def test_each_board_has_its_own_losses_copies_reboots_and_numbers():
    one, two = board(1, "0", 1, 2, 3, 5, 6, 6, 7), board(2, "50", 51, 52, 53, 54, "0", 1, 2)
    core = Core([BOARDS]).send(*interleaved(one, two), after=100)
    assert (radio(core, "#1"), radio(core, "#2")) == ((1, 0, 1, 0), (0, 0, 0, 1))
    assert [s.counter for s in core.data_sets if s.meter.key.endswith("#1")] == [1, 2, 3, 5, 6, 7]


def test_a_concentrators_own_counter_is_not_taken_for_its_motes():
    messages = [board(n % 3, n)[0] for n in range(1, 60) if n != 30]
    core = Core([BOARDS]).send(*board(0, "0"), *messages)
    assert (radio(core), radio(core, "#1")) == ((1, 0, 0, 0), "unknown")


@pytest.mark.parametrize("profile", [BOARDS.profile, Rule().profile], ids=["profile", "none"])
def test_without_the_key_one_hint_names_it_as_soon_as_a_second_mote_shows(profile):
    core = Core([Rule(SENDER, profile=profile)]).send(*board(1, "0", *range(1, 20)))
    assert not any("split_by" in hint for hint in hints(core))
    core.notebook.mutes = False
    (hint,) = hints(core.send(*board(2, 20)))
    assert f"set split_by: {'nodeId' if profile.name else '2882382797/1'} under" in hint
    assert hint in map(str, hints_for(core.fleet, core.meter()))
    assert hints(core.send(*board(1, 21), *board(3, 22))) == []


def test_a_repeated_field_list_brings_the_hint_at_once():
    core = Core([Rule(SENDER, profile=PROFILES["tinyos-iris"])])
    core.send(
        hexadecimal(
            "0427000224800480a50002f0aa00aa80a00002f0aa00aa80a50002f0aa00aa80a00002f0aa00aa"
        )
    )
    assert hints(core) == [
        "several motes are taken for one meter: to tell them apart, set split_by: nodeId under meters"
    ]


def test_a_split_by_that_misses_the_id_brings_the_hint_too():
    core = Core([replace(BOARDS, split_by="1/1")]).send(*board(1, "0", 1), *board(2, 1))
    assert "set split_by: nodeId" in hints(core)[0]


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ([(0x12345678, 0xB0, 2)], "contiki-openmote under meters"),
        ([(0xF0AA00AA, 0xA0, 2)], "contiki-telosb or tinyos-iris under meters"),
        (
            [(0xF0AA00AA, 0xA4, 4)],
            "tinyos-iris or contiki-telosb under meters; its template fits tinyos-iris best",
        ),
    ],
)
@pytest.mark.parametrize("rules", [[], [replace(BOARDS, split_by=None)]], ids=["none", "another"])
def test_built_in_profiles_are_suggested_by_enterprise_number(rules, fields, remedy):
    expected = f"no profile names this meter's readings: set profile: {remedy}"
    assert hints(Core(rules).send(template(fields))) == [expected]


def test_a_profile_that_does_not_fit_brings_the_name_of_one_that_does():
    (hint,) = hints(Core([Rule(SENDER, profile=PROFILES["contiki-telosb"])]).send(*IRIS))
    assert "battery has 4 octets" in hint and "choose tinyos-iris" in hint


def test_a_meter_that_needs_nothing_gets_no_hint():
    assert hints(Core().send(template(), data(1))) == []
    assert hints(Core([replace(BOARDS, split_by=None)]).send(*board(1, "0", 1, 2))) == []


def test_a_motes_domain_and_counts_outlast_a_restart():
    core = Core([BOARDS]).send(*interleaved(board(1, "0", 1, 2, 4), board(2, "50", 51, 52, 53)))
    domains = {key: meter.domain for key, meter in core.fleet.meters.items()}
    after = Core()
    after.fleet = after.intake.fleet = Fleet(meter.state for meter in core.fleet.meters.values())
    after.fleet.configure(core.fleet.directory, core.fleet.limits)
    after.ledger = after.fleet.ledger
    after.send(*board(2, 54), *board(1, 5))
    assert {key: meter.domain for key, meter in after.fleet.meters.items()} == domains
    assert [radio(after, each) for each in ("", "#1", "#2")] == ["unknown", (1, 0, 0, 0), (0,) * 4]
