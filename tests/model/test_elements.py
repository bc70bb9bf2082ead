import math
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.config.profiles import built_in_profiles
from mediator.model.derived import Total
from mediator.model.elements import Element, iana_elements
from mediator.model.formula import Formula
from mediator.model.identity import Identity
from tests.support.tools import ROOT, SHARED, output_of


@pytest.mark.parametrize(
    ("profile", "name", "raw", "value"),
    [
        ("tinyos-iris", "temperature", 501, 24.11),
        ("tinyos-iris", "temperature", 0, None),
        ("tinyos-iris", "temperature", 1023, None),
        ("tinyos-iris", "temperature", 4000, None),
        ("tinyos-iris", "nodeTime", 2560, 2.5),
        ("contiki-telosb", "temperature", 6320, 23.5),
        ("contiki-telosb", "humidity", 1400, 46.21),
        ("contiki-telosb", "temperature", 0, -39.7),
        ("contiki-telosb", "temperature", 16383, 124.13),
        ("contiki-telosb", "temperature", 0xFFFF, None),
        ("contiki-telosb", "temperature", (0xFFFF + 0) // 2, None),  # in an aggregator's average
        ("contiki-telosb", "humidity", 4095, 121.48),
        ("contiki-telosb", "humidity", 0xFFFF, None),
        ("contiki-telosb", "battery", 2458, 3.0),
        ("contiki-telosb", "battery", 4095, 4.999),
        ("contiki-telosb", "battery", 0xFFFF, None),
        ("contiki-telosb", "photosyntheticLight", 4095, 4095),
        ("contiki-telosb", "photosyntheticLight", 0xFFFF, None),
        ("contiki-telosb", "totalLight", 0, 0),
        ("contiki-telosb", "totalLight", 0xFFFF, None),
        ("contiki-openmote", "temperature", -1234, -12.34),
        ("contiki-openmote", "temperature", -1, None),
        ("contiki-openmote", "temperature", -2, -0.02),
        ("contiki-openmote", "humidity", -1, None),
        ("contiki-openmote", "temperature", -4685, -46.85),
        ("contiki-openmote", "temperature", 12885, 128.85),
        ("contiki-openmote", "temperature", -32768, None),
        ("contiki-openmote", "humidity", -600, -6),
        ("contiki-openmote", "humidity", 10000, 100),
        ("contiki-openmote", "humidity", 10001, None),
        ("micropython-esp32", "temperature", math.nan, None),
    ],
)
def test_the_built_in_profiles_calibrate(profile, name, raw, value):
    assert built_in_profiles()[profile].named(name).calibrate(raw) == value


def test_the_openmotes_light_field_never_gives_a_reading():
    light = built_in_profiles()["contiki-openmote"].named("light")
    assert not light.is_reading


@pytest.mark.parametrize(
    ("text", "value"), [("-x^2 + 1", -8), ("max(x, 5) % 4", 1), ("sqrt(x + 1) / 4", 0.5)]
)
def test_a_formula_is_arithmetic(text, value):
    assert Formula.parse(text)(3) == value


@pytest.mark.parametrize(
    "text", ["1 / (x - 3)", "ln(-x)", "9 ^ 9 ^ 9 ^ x", "(-x) ^ 0.5", "exp(1000 * x)"]
)
def test_a_formula_without_a_value_gives_nan_at_once(text):
    assert math.isnan(Formula.parse(text)(3))


@pytest.mark.parametrize(
    "text", ["x.real", "open('f')", "y", "'a' * 9", "[x]", "ln(x, 2)", "x +", "-" * 500, "\0"]
)
def test_anything_else_is_no_formula(text):
    with pytest.raises(ValueError, match=r"formula|argument"):
        Formula.parse(text)


def test_the_iana_table_holds_the_registrys_facts():
    element = iana_elements()[1]
    assert (element.name, element.type, element.semantics, element.unit) == (
        "octetDeltaCount",
        "unsigned64",
        "deltaCounter",
        "octets",
    )
    if (SHARED / "iana-ipfix.xml").exists():
        text = output_of(
            sys.executable,
            ROOT / "tools/generate_tables.py",
            SHARED / "iana-ipfix.xml",
            SHARED / "iana-senml.xml",
        )
        assert text == (ROOT / "mediator/model/registry.py").read_text()


@pytest.mark.parametrize(
    ("key", "identity"),
    [
        ("fd00::17", ("fd00::17", None, None)),
        ("[fe80::1%lowpan0]:5#1/2/3", ("fe80::1%lowpan0", 5, "1/2/3")),
        ("10.0.0.1:5", ("10.0.0.1", 5, None)),
        ("/dev/serial/by-path/pci-0:1", ("/dev/serial/by-path/pci-0:1", None, None)),
    ],
)
def test_an_identity_has_one_text_form(key, identity):
    assert (Identity.parse(key)[1:4], str(Identity.of(*identity))) == (identity, key)


@given(
    st.sampled_from([0.1, 0.001, 0.25, 0.0367, 1e-05, 1 / 3, 2, 10.0, 1e16, -0.1, 1, 0]),
    st.sampled_from([None, 0, 1, 3, 6]),
    st.sampled_from([None, Total(), Total(carry=2**32), Total(carry=-7.5), Total((5, 9))]),
    st.sampled_from([2, 4, 8]).flatmap(
        lambda n: st.tuples(st.just(n), st.integers(-(256**n) // 2, 256**n - 1))
    ),
)
def test_the_fast_calibration_gives_the_very_same_numbers(scale, decimals, total, field):
    length, raw = field
    element = Element(9, 1, "n", "signed64", scale=scale, decimals=decimals, derivation=total)
    assert repr(element.calibration(length)(raw)) == repr(element.calibrate(raw))
