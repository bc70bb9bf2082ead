from dataclasses import replace

import pytest
from pydantic import ValidationError

from mediator.config.profiles import ElementSettings
from mediator.model.reading import Latest, Reading
from mediator.outputs.home_assistant import sensors
from mediator.outputs.home_assistant.order import may_follow
from mediator.wire.ipfix.decoder import readings_of

COUNTER = {"semantics": "totalCounter"}


def element(**keys):
    return ElementSettings.model_validate(
        {"id": 1, "name": "x", "type": "unsigned32"} | keys
    ).element(9)


def shown(one):
    reading = Reading(0, one.name, one, 120, one.unit)
    found = sensors.describe(reading)
    keys = "device_class", "state_class", "unit_of_measurement"
    return *map(found.get, keys), sensors.state(reading)


@pytest.mark.parametrize(
    ("unit", "keys", "expected"),
    [
        ("GJ", COUNTER, ("energy", "total_increasing", "GJ", "120")),
        ("Gcal", COUNTER, ("energy", "total_increasing", "GJ", "502.416")),
        ("m3/h", {}, ("volume_flow_rate", "measurement", "m³/h", "120")),
        ("l/h", {}, ("volume_flow_rate", "measurement", "m³/h", "0.12")),
        ("bar", {}, ("pressure", "measurement", "bar", "120")),
        ("furlong", {}, (None, "measurement", "furlong", "120")),
        ("kWh", {"home_assistant": {"state_class": "total"}}, ("energy", "total", "kWh", "120")),
        (
            "m",
            {"home_assistant": {"device_class": "none", "state_class": "none"}},
            (None, None, "m", "120"),
        ),
    ],
)
def test_how_a_reading_is_announced(unit, keys, expected):
    assert shown(replace(element(**keys), unit=unit)) == expected


def test_of_a_counter_and_its_total_only_the_total_has_statistics():
    own = {"device_class": "precipitation", "state_class": "total"}
    assert [
        shown(each)[:2] for each in readings_of(element(unit="mm", total="y", home_assistant=own))
    ] == [
        ("precipitation", None),
        ("precipitation", "total"),
    ]


@pytest.mark.parametrize(
    ("keys", "own", "words"),
    [
        ({"unit": "J"}, {"device_class": "energy"}, "only with Wh, kWh"),
        ({"unit": "Cel"}, {"device_class": "temperature", "state_class": "total"}, "measurement"),
        ({}, {"device_class": "door"}, "only for a binary sensor"),
        ({}, {"device_class": "energi"}, "energy"),
        ({"semantics": "deltaCounter"}, {"state_class": "total"}, "does not add up"),
        ({"type": "boolean"}, {"device_class": "door"}, "is no reading"),
        ({"type": "boolean", "reading": True}, {"state_class": "total"}, "no state_class"),
        ({"bits": {0: "leak"}}, {"readings": {"leek": {}}}, "leak"),
    ],
)
def test_what_home_assistant_would_refuse_is_a_mistake(keys, own, words):
    with pytest.raises(ValidationError, match=words):
        element(**keys, home_assistant=own)


@pytest.mark.parametrize(
    ("keys", "value", "measured", "arrived", "is_fresh", "follows"),
    [
        ({}, 9, 101, 101, False, False),
        ({}, 9, 99, 101, True, False),
        ({}, 4, 100, 100, True, True),
        ({}, 9, 99, 4_000_000, True, True),
        (COUNTER, 4, 100, 100, True, False),
        (COUNTER, 4, 99, 4_000_000, True, False),
        (COUNTER, 0, 101, 101, True, True),
    ],
    ids=["stored", "older", "recalibrated", "clock set back", "lowered", "old count", "reset"],
)
def test_what_may_follow_a_state(keys, value, measured, arrived, is_fresh, follows):
    told = Latest(Reading(0, "x", element(**keys), 5, None), 100, 100, True)
    new = Latest(told.reading._replace(value=value), measured, arrived, is_fresh)
    assert may_follow(new, told) == follows
