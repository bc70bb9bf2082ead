"""The time of a reading behind a relay or a concentrator."""

import json
import struct
from zoneinfo import ZoneInfo

import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.matching import Prefix
from mediator.model.meter_clock import NAMED_CLOCKS, MeterClock
from mediator.model.rules import Rule
from tests.support.core import START, Core
from tests.support.hops import Hop
from tests.support.messages import in_dialect

IRIS = built_in_profiles()["tinyos-iris"]
HEAT, WARM = (0xF0AA00AA, 0xA0, 2), struct.pack("!H", 501)
SECONDS, MILLIS, MICROS, NANOS = (0, 322, 4), (0, 323, 8), (0, 324, 8), (0, 325, 8)
EIGHT, NTP = START // 1000, 2_208_988_800
BERLIN, ARRIVAL = MeterClock(zone=ZoneInfo("Europe/Berlin")), "08:00:00.020"
both = pytest.mark.parametrize("concentrate", [False, True])


def passed_on(fields, record, clock=None, **keys):
    """Return the record as the next gateway has it, an hour later."""
    near = Core([Rule(Prefix.parse("10.0.0.1"), profile=IRIS, clock=clock)])
    hop = Hop(near, Core([Rule(Prefix.parse("10.0.0.1"), profile=IRIS)]), **keys)
    near.send(*in_dialect("rfc8272", fields, record)).now += 3_600_000
    (line,) = hop.flush().far.encode("json")
    return json.loads(line)


@both
@pytest.mark.parametrize(
    ("field", "shown", "clock", "time"),
    [
        (SECONDS, EIGHT - 60, None, "07:59:00.000"),
        (SECONDS, 1234, None, ARRIVAL),
        (SECONDS, EIGHT - 86400, NAMED_CLOCKS["ignore"], ARRIVAL),
        (SECONDS, EIGHT + 3540, BERLIN, "07:59:00.000"),
        (SECONDS, EIGHT - 946_684_860, MeterClock(epoch=946_684_800), "07:59:00.000"),
        (MILLIS, 2**64 - 1, None, ARRIVAL),
        (MICROS, 0, None, ARRIVAL),
        (MICROS, (EIGHT + 3540 + NTP << 32) + 4_294_963_200, BERLIN, "07:59:00.999999"),
        (NANOS, (EIGHT + 3540 + NTP << 32) + 2**23, BERLIN, "07:59:00.001953125"),
    ],
)
def test_the_next_gateway_gets_the_time_that_this_one_gives(field, shown, clock, time, concentrate):
    keys = {"concentrate": concentrate, "add_fields": "observationTimeMilliseconds"}
    found = passed_on((field, HEAT), shown.to_bytes(field[2]) + WARM, clock, **keys)
    assert found["observed"] == f"2027-01-15T{time}Z"
    assert found["readings"]["temperature"]["value"] == 24.11


@both
def test_each_group_keeps_a_time_of_its_own(concentrate):
    keys = {"concentrate": concentrate, "add_fields": "observationTimeMilliseconds"}
    record = (1234).to_bytes(4) + WARM + (EIGHT + 3540).to_bytes(4) + WARM
    found = passed_on((SECONDS, HEAT) * 2, record, BERLIN, **keys)
    assert found["observed"] == [f"2027-01-15T{ARRIVAL}Z", "2027-01-15T07:59:00.000Z"]


def test_without_the_added_field_a_records_time_is_untouched():
    found = passed_on((SECONDS, HEAT), (EIGHT + 3540).to_bytes(4) + WARM, BERLIN)
    assert found["observed"] == "2027-01-15T08:59:00.000Z"
