"""Each firmware's traffic, read with its file in config/."""

import json
import re

import pytest
import yaml

from mediator.cli import main
from mediator.config.load import load
from tests.support import firmware
from tests.support.captures import pcap
from tests.support.firmware import OVER_IP, series
from tests.support.tools import ROOT, SHARED, cli

PAGES = ROOT / "docs/firmware"
CAPTURE = SHARED / "captures/contiki-tunslip.pcap"
NAMES = [*OVER_IP, "micropython-esp32"]

IN_THE_CAPTURE = {
    "contiki-telosb": {
        "aaaa::2": firmware.at(firmware.FROST | firmware.LIGHT_AND_BATTERY, 40, 80, 120, 160, 200)
        * 2,
        "aaaa::3": firmware.at(firmware.LIGHT_AND_BATTERY, 40, 80, 120, 160),
    },
    "contiki-openmote": {
        "aaaa::7": firmware.at(firmware.DRY, 5, 10, 15) + firmware.at(firmware.MILD, 5, 10, 15)
    },
    "contiki-aggregator": {
        "aaaa::a#11": firmware.at(firmware.MOTE_11, 5, 10) * 2,
        "aaaa::a#12": firmware.at(firmware.MOTE_12, 5, 10) * 2,
        "aaaa::b": [{"temperature": (-10, "Cel")}] * 2,
    },
    "contiki-netflow": {
        "aaaa::22#2": [firmware.flow(2)],
        "aaaa::23#3": [firmware.flow(3)],
        "aaaa::24#3": [firmware.flow(3)],
    },
    "tinyos-iris": {"aaaa::400": [firmware.ROOM]},
}


def example(name):
    return ROOT / f"config/{name}.yaml"


def block(name, language):
    return re.search(rf"```{language}\n(.*?)```", (PAGES / f"{name}.md").read_text(), re.DOTALL)[1]


def mixed_network():
    """The packets of all those firmwares in one prefix, and their series."""
    packets, expected = [], {}
    for name in IN_THE_CAPTURE:
        traffic = OVER_IP[name]
        messages = [("aaaa" + sender[4:], message) for sender, message in traffic.messages]
        packets += traffic._replace(messages=messages).packets()
        expected |= {"aaaa" + meter[4:]: records for meter, records in traffic.series.items()}
    late = [("aaaa::3", firmware.TELOSB_TEMPLATE)]
    packets += firmware.TELOSB._replace(messages=late).packets()
    return packets, expected


@pytest.fixture
def replay(tmp_path, monkeypatch):
    def replay(path, name, meters=None):
        result = cli("replay", path, "--config", example(name))
        assert result.returncode == 0, result.stderr
        lines = map(json.loads, result.stdout.splitlines())
        return series(line for line in lines if not meters or line["meter"] in meters)

    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    return replay


@pytest.fixture
def decode(tmp_path, capsys):
    def decode(packets, config, hint=""):
        (tmp_path / "in.pcap").write_bytes(pcap(packets))
        assert main(["decode", str(tmp_path / "in.pcap"), "--config", str(config)]) == 0
        out, err = capsys.readouterr()
        assert hint in err if hint else not err
        return [json.loads(line) for line in out.splitlines()]

    return decode


@pytest.mark.parametrize("name", NAMES)
def test_a_file_has_no_warning_and_only_prints_and_its_page_is_in_the_index(name):
    config = load(example(name))
    assert [w.text for w in config.warnings if "/dev/ttyUSB0" not in w.text] == []
    assert [str(url) for each in config.settings.outputs for url in each.urls] == ["stdout:"]
    assert f"run --config config/{name}.yaml" in (PAGES / f"{name}.md").read_text()
    assert f"({name}.md)" in (PAGES / "README.md").read_text()


@pytest.mark.parametrize("name", OVER_IP)
def test_each_mote_gets_its_own_series_as_the_page_shows(decode, name):
    lines = decode(OVER_IP[name].packets(), example(name))
    assert series(lines) == OVER_IP[name].series
    assert json.loads(block(name, "json")) in [line["readings"] or line["fields"] for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_THE_CAPTURE)
def test_a_replayed_capture_gives_each_mote_its_own_series(replay, name, tmp_path):
    (tmp_path / "in.pcap").write_bytes(pcap(OVER_IP[name].packets()))
    assert replay(tmp_path / "in.pcap", name) == OVER_IP[name].series
    if CAPTURE.exists():
        assert replay(CAPTURE, name, IN_THE_CAPTURE[name]) == IN_THE_CAPTURE[name]


@pytest.mark.slow
def test_one_replay_gives_the_motes_of_several_firmwares_their_own_series(replay, tmp_path):
    packets, expected = mixed_network()
    (tmp_path / "in.pcap").write_bytes(pcap(packets))
    assert replay(tmp_path / "in.pcap", "several-firmwares") == expected
    if CAPTURE.exists():
        everything = {meter: s for each in IN_THE_CAPTURE.values() for meter, s in each.items()}
        assert replay(CAPTURE, "several-firmwares") == everything


def test_the_telosbs_pre_shared_template_does_not_read_an_openmote(decode):
    lines = decode(
        firmware.OPENMOTE.packets(), example("contiki-telosb"), "profile: contiki-openmote"
    )
    assert [(line["fields"]["305419896/176"], line["readings"]) for line in lines] == [
        ("0866", {}),
        ("fbe6", {}),
    ]


def test_a_mote_behind_an_aggregator_is_named_as_the_page_says(decode, tmp_path):
    text = example("contiki-aggregator").read_text() + block("contiki-aggregator", "text")
    (tmp_path / "c.yaml").write_text(text)
    found = series(decode(firmware.AGGREGATOR.packets(), tmp_path / "c.yaml"))
    assert found["cellar"] == firmware.AGGREGATOR.series["fd00::a#12"]


def test_a_mended_openmote_gives_light_as_the_page_says(decode, tmp_path):
    profile = yaml.safe_load((ROOT / "mediator/config/builtin/contiki-openmote.yaml").read_text())
    (light,) = yaml.safe_load(block("contiki-openmote", "text"))
    profile["elements"] = [light if e["name"] == "light" else e for e in profile["elements"]]
    (tmp_path / "contiki-openmote.yaml").write_text(yaml.safe_dump(profile))
    text = example("contiki-openmote").read_text() + "profile_files: [contiki-openmote.yaml]"
    (tmp_path / "c.yaml").write_text(text)
    first, _ = decode(firmware.OPENMOTE.packets(), tmp_path / "c.yaml")
    assert first["readings"]["light"] == {"value": 379.05, "unit": "lx"}


def test_a_tinyos_aggregator_is_split_as_the_page_says(decode, tmp_path):
    (tmp_path / "c.yaml").write_text(
        example("tinyos-iris").read_text().replace("# split_by", "split_by")
    )
    fields = "".join(f"{number}0002f0aa00aa" for number in ("80a0", "80a5", "81a1", "81a5"))
    messages = [("fec0::7", "04270001000004" + fields), ("fec0::7", "080b0101f5000101ce0002")]
    packets = firmware.IRIS._replace(messages=messages).packets()
    assert series(decode(packets, tmp_path / "c.yaml")) == {
        "fec0::7#1": [{"temperature": (24.11, "Cel")}],
        "fec0::7#2": [{"sound": (462, None)}],
    }
