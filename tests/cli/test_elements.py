from xml.etree import ElementTree

import pytest
import yaml

from mediator.cli import common, main
from mediator.model.elements import NO_PROFILE
from mediator.notation import iespec
from tests.support.messages import template

OWN = {
    "enterprise": 99,
    "elements": [
        {"id": 1, "name": "temperature", "type": "signed32"},
        {"id": 2, "name": "volume", "type": "unsigned64"},
    ],
}
METERS = [
    {"match": "fd00::1", "profile": "contiki-telosb"},
    {"match": "fd00::2", "profile": "own", "templates": {256: ["temperature", "volume[4]"]}},
]


@pytest.fixture
def elements(tmp_path, capsys):
    def run(reader, *flags, records="raw", **more):
        config = {
            "state_dir": "state",
            "listeners": [{"url": "udp://127.0.0.1"}],
            "outputs": [{"name": "a", "url": "tcp://127.0.0.1", "records": records}],
            "meters": METERS,
            "profiles": {"own": OWN},
        }
        config = {key: value for key, value in (config | more).items() if value is not None}
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        status = main(
            ["elements", "--config", str(tmp_path / "config.yaml"), "--for", reader, *flags]
        )
        return status, *capsys.readouterr()

    return run


def test_readings_need_the_same_definitions_whatever_the_profiles(elements):
    assert elements("telegraf", records="readings", enterprise=77) == (
        0,
        "77.8272,readingName,string\n77.8273,readingValue,float64\n"
        "77.8274,readingUnit,string\n77.8275,readingText,string\n77.8276,readingMeter,string\n",
        "",
    )


def test_pmacct_gets_the_lengths_in_use_and_names_that_differ(elements):
    lines = elements("pmacct")[1].splitlines()
    assert (
        lines[0]
        == "name=temperature_4037673130_160 field_type=4037673130:160 len=2 semantics=u_int"
    )
    assert lines[-2:] == [
        "name=temperature_99_1 field_type=99:1 len=4 semantics=raw",
        "name=volume field_type=99:2 len=4 semantics=u_int",
    ]


def test_iespecs_can_be_read_back(elements):
    lines = elements("iespec", "--enterprise", "99")[1].splitlines()
    assert lines == ["temperature_99_1(99/1)<signed32>[4]", "volume(99/2)<unsigned64>[4]"]
    assert [iespec.parse(line, NO_PROFILE)[0] for line in lines] == [(99, 1, 4), (99, 2, 4)]


def test_ipfixcol2_gets_one_enterprise_a_file(elements):
    status, _, said = elements("ipfixcol2")
    assert status == 2 and "--enterprise 4037673130 and --enterprise 99" in said
    root = ElementTree.fromstring(elements("ipfixcol2", "--enterprise", "99")[1])
    assert (root.findtext("scope/pen"), root.find("scope/biflow").get("mode")) == ("99", "none")
    assert [each.text for each in root.findall("element")[1]] == ["2", "volume", "unsigned64"]


def test_what_cannot_be_defined_is_named(elements):
    rivals = [METERS[0], {"match": "fd00::3", "profile": "tinyos-iris"}]
    assert "4037673130/161 is humidity" in elements("iespec", meters=rivals)[2]
    assert "no meter has a profile" in elements("iespec", meters=[])[2]
    assert "has no IPFIX output called b" in elements("iespec", "--output", "b")[2]


def test_pmacct_gets_no_name_of_its_own_and_no_string_without_an_end(elements):
    own = {"enterprise": 99, "elements": [{"id": 1, "name": "Label", "type": "string"}]}
    meters = [{"match": "fd00::2", "profile": "own", "templates": {256: ["Label[8]"]}}]
    printed = elements("pmacct", meters=meters, profiles={"own": own})[1]
    assert printed == "name=Label_value field_type=99:1 len=vlen semantics=str\n"


def test_firmware_gets_a_whole_profile_or_its_pre_shared_templates(elements, capsys):
    assert main(["elements", "--for", "micropython", "--profile", "contiki-openmote"]) == 0
    assert (
        "('temperature', 305419896, 176, 2, 'signed'),  # Temperature in 0.01 Cel; the reading is "
        "x * 0.01 Cel; from -4685 to 12885; -1 for a failure\n"
    ) in capsys.readouterr().out
    assert "{99UL, 2, 4}, /* volume */" in elements("c", "--profile", "own")[1]
    twice = [METERS[1] | {"templates": {300: ["volume", "volume", "(99/7)[3]"]}}]
    printed = elements("c", meters=twice)[1]
    assert "uint64_t volume_2;\n    uint8_t element_99_7[3];\n} own_300_record;" in printed


@pytest.mark.parametrize(
    ("meters", "said"),
    [
        (METERS, "must name one that meters uses: contiki-telosb, own"),
        ([], "no item of meters"),
        ([METERS[1] | {"dialect": "tinyos"}], "the exporter speaks rfc8272"),
        ([{"match": "::1", "profile": "micropython-esp32"}], "timestamp needs a length"),
        ([METERS[1] | {"templates": {384: "volume"}}], "no ID above 383"),
        ([METERS[1] | {"templates": {256: ["volume[1]"] * 32}}], "a Set of 260 octets"),
        ([METERS[1] | {"templates": {256: "(99/9)[254]"}}], "one record would need a Set of 256"),
        ([METERS[1], METERS[1] | {"match": "::1", "templates": {256: "volume"}}], "differ in"),
    ],
)
def test_what_no_firmware_could_send_is_named(elements, meters, said):
    status, printed, complaint = elements("c", meters=meters)
    assert (status, printed) == (2, "") and said in complaint


def test_the_order_of_a_profile_does_not_change_its_template(elements):
    meters, turned = [{"match": "::1", "profile": "own"}], OWN | {"elements": OWN["elements"][::-1]}
    as_it_is = elements("c", meters=meters)
    assert as_it_is[0] == 0 and as_it_is == elements("c", meters=meters, profiles={"own": turned})


def test_without_state_dir_the_services_store_gives_the_lengths(
    elements, start, collector, tmp_path, monkeypatch
):
    daemon = start(collector)
    daemon.send(template([(99, 1, 2)]))
    daemon.wait_stored(1)
    (link := tmp_path / "service").symlink_to(daemon.state_dir)
    monkeypatch.setattr(common, "_SERVICE_STATE", link)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "absent"))
    meters = [{"match": "127.0.1.1", "profile": "own"}]
    assert "(99/1)<signed32>[2]" in elements("iespec", state_dir=None, meters=meters)[1]
