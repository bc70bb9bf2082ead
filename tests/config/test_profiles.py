"""What a profile's keys give, from the file to each format and command."""

import ast
import json
import struct

import pytest

from mediator.cli import main
from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.model import units
from mediator.model.trade_units import CONVERSIONS
from tests.support import site
from tests.support.captures import ip_packet, pcap
from tests.support.core import Core
from tests.support.messages import data, dtpdia, template


def with_unit(folder, unit):
    return site.write_config(folder, [{"id": 1, "name": "n", "type": "unsigned8", "unit": unit}])


def run(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("unit", "senml_unit", "value"),
    [
        ("GJ", "J", 36e9),
        ("MJ", "J", 36e6),
        ("MWh", "J", 129.6e9),
        ("Gcal", "J", 150.7248e9),
        ("GJ/h", "W", 1e7),
        ("m3/h", "m3/s", 0.01),
        ("m³/h", "m3/s", 0.01),
        ("l/h", "m3/s", 1e-5),
        ("L/h", "m3/s", 1e-5),
        ("l/min", "m3/s", 6e-4),
        ("L", "l", 36),
        ("bar", "Pa", 3.6e6),
        ("kPa", "Pa", 36e3),
        ("psi", "Pa", 248211.2625),
        ("°F", "Cel", 20 / 9),
        ("ft3", "m3", 1.019406477),
        ("gal", "m3", 0.136274824),
        ("µS/cm", "S/m", 0.0036),
        ("t/h", None, 36),
    ],
)
def test_a_unit_of_the_trade_is_converted_only_for_senml(tmp_path, unit, senml_unit, value):
    path = with_unit(tmp_path, unit)
    assert not load(path).warnings
    core = site.core_of(path).send(template([(9, 1, 1)]), data(1, bytes([36])))
    assert site.as_json(core)["readings"] == {"n": {"value": 36, "unit": unit}}
    assert site.as_csv(core)[0][4:6] == ["36", unit]
    assert site.as_ipfix_readings(core)[0][2:] == (36, unit)
    assert site.as_influx(core)[0] == {"n": 36}
    (record,) = site.as_senml(core)
    assert (record.get("u"), record["v"]) == (senml_unit, pytest.approx(value, 1e-8))
    assert "bver" not in record
    assert core.encode("senml+json", secondary_units="convert") == core.encode("senml+json")


def test_every_conversion_ends_in_a_primary_unit():
    assert {unit for unit, _, _ in CONVERSIONS.values()} <= units.PRIMARY
    found = [units.convertible(each) for each in ("ppm", "mm/h", "µg/m³", "°C", "mole")]
    assert found == [("ppm", 1, 0), ("mm/h", 1, 0), ("ug/m3", 1, 0), ("Cel", 1, 0), None]


def test_an_instruments_own_mark_is_not_converted():
    core = Core(protocol="dtpdia").send(dtpdia(0, struct.pack("!f", 2) + b"bar\0"))
    (reading,) = site.as_json(core)["readings"].values()
    assert reading["unit"] == "bar"
    (record,) = (each for each in site.as_senml(core) if each["n"] == "value")
    assert record == {"n": "value", "v": 2}


@pytest.mark.parametrize(
    ("unit", "sent", "in_senml", "warning"),
    [
        ("kwh", "kwh", None, "did you mean kWh?"),
        ("mwh", "mwh", None, "did you mean MWh or mWh?"),
        ("Celsius", "Celsius", None, "write Cel"),
        ("HCA units", "HCA units", None, "passed on as text"),
        ("mbar", "hPa", "hPa", "SenML writes mbar as hPa"),
        ("C", "C", "C", "in SenML C is coulomb"),
    ],
)
def test_a_doubtful_unit_gets_a_warning(tmp_path, capsys, unit, sent, in_senml, warning):
    path = with_unit(tmp_path, unit)
    assert warning in run(capsys, "check", "--config", path)
    core = site.core_of(path).send(template([(9, 1, 1)]), data(1, b"\1"))
    assert site.as_json(core)["readings"]["n"] == {"value": 1, "unit": sent}
    assert site.as_senml(core)[0].get("u") == in_senml


@pytest.mark.parametrize("unit", ["", " ", "a\nb", "x" * 33])
def test_what_is_no_text_is_no_unit(tmp_path, unit):
    with pytest.raises(ConfigError, match="a unit has 1 to 32 characters"):
        load(with_unit(tmp_path, unit))


@pytest.mark.parametrize("unit", ["*/ x /*", "a\\", "??/", "'\"", "=1+1", "%s{0}"])
def test_a_unit_stays_text(tmp_path, capsys, unit):
    path = with_unit(tmp_path, unit)
    header = run(capsys, "elements", "--config", path, "--for", "c")
    (line,) = (each for each in header.splitlines() if "uint8_t n;" in each)
    assert (line.count("/*"), line.count("*/"), "??" in line) == (1, 1, False)
    ast.parse(run(capsys, "elements", "--config", path, "--for", "micropython"))
    core = site.core_of(path).send(template([(9, 1, 1)]), data(1, b"\1"))
    assert site.as_json(core)["readings"]["n"]["unit"] == unit
    assert site.as_csv(core)[0][5] == "'" * unit.startswith("=") + unit


BASE = [
    {"id": 1, "name": "old", "type": "unsigned8"},
    {"id": 2, "name": "state", "type": "unsigned8", "semantics": "flags"}
    | {"bits": {0: "leak", 3: "tamper"}},
    {"id": 3, "name": "door", "type": "boolean", "reading": True},
    {"id": 4, "name": "spare", "type": "boolean"},
]
FLOW = {"id": 1, "name": "flow", "type": "unsigned16", "unit": "Cel", "scale": 0.01, "failure": 0}
FLOW |= {"alarms": {"overheat": {"above": 90}, "frost": {"below": 3}}}
TEMPLATE = template([(9, 1, 2), (9, 2, 1), (9, 3, 1), (9, 4, 1)])


@pytest.fixture
def heat(tmp_path):
    profiles = {"heat": {"extends": "own", "elements": [FLOW]}}
    calibrate = {"flow": {"scale": 2, "offset": -0.5}}
    return site.write_config(tmp_path, BASE, profiles, profile="heat", calibrate=calibrate)


@pytest.mark.parametrize(
    ("record", "flow", "others"),
    [
        ((4526, 8, 1), (90.02, 1, 0), {"leak": 0, "tamper": 1, "door": 1}),
        ((4525, 1, 2), (90, 0, 0), {"leak": 1, "tamper": 0, "door": 0}),
        ((174, 246, 0), (2.98, 0, 1), {"leak": 0, "tamper": 0, "door": 0}),
        ((0, 9, 7), (), {"leak": 1, "tamper": 1}),
    ],
)
def test_every_format_has_booleans_bits_alarms_and_calibration(heat, record, flow, others):
    wanted = dict(zip(("flow", "overheat", "frost"), flow, strict=False)) | others
    core = site.core_of(heat).send(TEMPLATE, data(1, struct.pack("!HBBB", *record, 1)))
    assert {k: v["value"] for k, v in site.as_json(core)["readings"].items()} == wanted
    assert {row[3]: float(row[4]) for row in site.as_csv(core)} == wanted
    assert site.as_influx(core)[0] == wanted
    assert {name: value for _, name, value, _ in site.as_ipfix_readings(core)} == wanted
    pack = {each["n"]: each for each in site.as_senml(core)}
    assert {name: pack[name]["v"] for name in wanted} == wanted
    assert (pack["state"]["v"], pack["spare"]["vb"]) == (record[1], True)


def test_decode_shows_them(heat, tmp_path, capsys):
    messages = TEMPLATE, data(1, struct.pack("!HBBB", 4526, 8, 1, 1))
    (tmp_path / "file").write_bytes(pcap([ip_packet("10.0.0.1", 4739, m) for m in messages]))
    (tmp_path / "ipfix").write_bytes(b"".join(site.core_of(heat).send(*messages).encode()))
    wanted = {"flow": 90.02, "overheat": 1, "frost": 0, "leak": 0, "tamper": 1, "door": 1}
    for name in ("file", "ipfix"):
        line = run(capsys, "decode", tmp_path / name, "--config", heat).splitlines()[-1]
        assert {k: v["value"] for k, v in json.loads(line)["readings"].items()} == wanted
    explained = run(capsys, "decode", tmp_path / "file", "--config", heat, "--explain")
    assert "flow = 4526 (90.02 Cel) (frost: 0) (overheat: 1)" in explained
    assert "state = 8 (leak: 0) (tamper: 1)" in explained


def test_elements_defines_the_fields_and_not_what_is_derived(heat, capsys):
    assert sorted(run(capsys, "elements", "--config", heat, "--for", "iespec").split()) == [
        "door(9/3)<boolean>[1]",
        "flow(9/1)<unsigned16>[2]",
        "spare(9/4)<boolean>[1]",
        "state(9/2)<unsigned8>[1]",
    ]
    for language in ("c", "micropython"):
        text = run(capsys, "elements", "--config", heat, "--for", language)
        assert "bit 0 is leak; bit 3 is tamper" in text and "overheat" not in text


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"extends": "heat"}, "in a circle"),
        ({"extends": "onw"}, "did you mean own?"),
        ({"extends": "own", "elements": [FLOW | {"name": "leak"}]}, "two elements are called leak"),
        ({"extends": "own", "elements": [FLOW | {"bits": {16: "a"}}]}, "the bits 0 to 15"),
        ({"extends": "own", "elements": [FLOW | {"alarms": {"a": {"abve": 1}}}]}, "mean above?"),
        (
            {"extends": "own", "elements": [FLOW | {"alarms": {"flow": {"above": 1}}}]},
            "called flow",
        ),
    ],
)
def test_a_mistake_in_them_is_named(tmp_path, profile, words):
    with pytest.raises(ConfigError) as caught:
        load(site.write_config(tmp_path, BASE, {"heat": profile}))
    assert words in str(caught.value)
