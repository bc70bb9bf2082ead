import json
import re
import resource

import jsonschema
import pytest
import yaml

from mediator.cli import main
from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.config.schema import FileSettings
from tests.support.meters import who
from tests.support.tools import ROOT, cli

BASE = "listeners:\n  - url: udp://[::]:4739\noutputs:\n  - name: a\n    url: tcp://127.0.0.1\n"
EXAMPLES = [path for path in sorted((ROOT / "config").glob("*.yaml")) if path.name != "alerts.yaml"]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(tmp_path / "c.yaml")

    return read


@pytest.fixture
def mistakes(read, tmp_path):
    def mistakes(text):
        with pytest.raises(ConfigError) as caught:
            read(text)
        return str(caught.value).replace(f"{tmp_path}/", "").splitlines()

    return mistakes


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_pass_check_and_the_json_schema(path, capsys):
    assert main(["check", "--config", str(path)]) == 0
    assert capsys.readouterr().out.startswith("The configuration is valid.")
    as_an_editor_sees_it = json.loads(json.dumps(yaml.safe_load(path.read_text())))
    assert main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    jsonschema.validate(as_an_editor_sees_it, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(as_an_editor_sees_it | {"listners": []}, schema)


def test_every_example_in_the_manual_is_valid(read, tmp_path):
    (tmp_path / "meters.csv").write_text("match,name\n")
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    blocks = [
        b for page in pages for b in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL)
    ]
    for block in blocks:
        missing = [
            part for part in re.split(r"(?m)^(?=outputs)", BASE) if part.split("\n")[0] not in block
        ]
        assert read(block + "".join(missing)).settings.listeners
    assert len(blocks) > 10


def test_the_manual_names_every_key():
    text = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    schema = FileSettings.model_json_schema()
    keys = {
        key for each in (schema, *schema["$defs"].values()) for key in each.get("properties", ())
    }
    assert {key for key in keys if not re.search(rf"[`.]{key}[`:.]", text)} == set()


def test_every_mistake_is_reported_at_once_with_file_line_and_key(mistakes):
    assert mistakes(
        "listeners:\n"
        "  - url: udp://[::]:4739\n"
        "    dialekt: tinyos\n"
        "  - url: upd://[::]:1\n"
        "outputs:\n"
        "  - name: a\n"
        "    url: tcp://127.0.0.1\n"
        "    reconnect: soon\n"
        "  - name: a\n"
        "    ulr: tcp://127.0.0.1\n"
        "meters:\n"
        "  - {match: '::1', observation_domain: 17, profile: contiki-telos}\n"
        "  - {match: '::2', observation_domain: 0x11, name: x, name: y}\n"
        "  - match: 10.0.0.0/8\n"
        "    templates:\n"
        "      256: [octetDeltaCont]\n"
    ) == [
        "c.yaml:3: listeners[0].dialekt: unknown key; did you mean dialect?",
        "c.yaml:4: listeners[1].url: a listener's URL cannot start with upd:; did you mean udp?",
        "c.yaml:8: outputs[0].reconnect: 'soon' is not a duration, such as 500ms, 5s, 10m, 2h or 7d",
        "c.yaml:9: outputs[1].name: the name a is already used on line 6",
        "c.yaml:10: outputs[1].ulr: unknown key; did you mean url?",
        "c.yaml:12: meters[0].profile: there is no profile 'contiki-telos'; did you mean contiki-telosb?",
        "c.yaml:13: meters[1].name: this key is given twice, first on line 13",
        "c.yaml:13: meters[1].observation_domain: the domain 0x11 is already used on line 12",
        "c.yaml:16: meters[2].templates.256[0]: no element is called 'octetDeltaCont' (did you mean "
        "octetDeltaCount?); for one of your own, write octetDeltaCont(PEN/number)<type>[length]",
    ]


ELEMENT = "profiles: {p: {enterprise: 1, elements: [{id: 1, name: e, %s}]}}"
WRONG = {
    "    streams: 2": "outputs[0].streams: this applies only to sctp outputs",
    "    format: json\n    sequence: expand": "this applies only to ipfix outputs",
    "    password: hunter2": "use password_file or password_env",
    "    add_fields: [collectionTimeMiliseconds]": "did you mean collectionTimeMilliseconds?",
    "    failover: [tcp://fd00::1:4739]": "an IPv6 address goes in [brackets]",
    "    failover: [tcp://host:99999]": "port 99999 is above 65535",
    "  - {name: b, url: 'mqtt://me:hunter2@host'}": "a URL may not hold a user or password",
    "  - {name: b, url: 'mqtt://host', topic: 'a/+/{meter}'}": "a topic may not hold +",
    "  - {name: b, url: 'mqtt://host', topic: '{meter.__class__}'}": "a topic may use {meter}",
    "  - {name: b, url: 'file://relative/path'}": "this must name a file",
    "  - {name: b, url: 'file:///a', format: tinyipfix}": "goes only over sctp, tcp, tls, udp",
    "meters: [{match: 10.0.0.0/8, observation_domain: 1}]": "a domain belongs to one meter",
    "meters: [{match: '::1', observation_domain: 0}]": "greater than or equal to 1",
    "meters: [{match: '::1'}, {match: '0::0:1'}]": "the match 0::0:1 is already used",
    "meters: [{match: '::1', source: 11}, {match: '::1', source: 0xb}]": "is already used",
    "meters: [{match: '::1', source: 1/2/3}, {match: '::1', source: 01/2/3}]": "is already used",
    "meters: [{match: '::1', port: 80}, {match: '::1', port: 080}]": "is already used",
    "meters: [{match: 10.0.0.256}]": "is not an address or a prefix",
    "meters: [{match: '::1', templates: {128: [octetDeltaCount]}}]": "TinyIPFIX's 128 is 256",
    "meters: [{match: '::1', templates: {256: ['interfaceName[v]']}}]": "variable-length",
    "meters: [{match: '::1', templates: {256: ['(8)[3]']}}]": "ipv4Address cannot be 3 octets",
    "meters: [{match: '::1', source: 0/0/0}]": "reserved for the identification procedure",
    "  - {name: b, url: 'tls://h', tls: {cert: '-----BEGIN hunter2'}}": "not its content",
    "    failover: hunter2": "this is not a URL",
    "journal: {max_size: 1 gallon}": "is not a size",
    "limits: {config_size: 20}": "larger than limits.config_size",
    ELEMENT % "type: float32, semantics: flags": "RFC 5610 section 3.10",
    ELEMENT % "type: string, semantics: quantity": "string allows only default",
    ELEMENT % 'type: string, description: "a\\0b"': "may not hold a NUL",
    ELEMENT % "type: signed8, formula: '__import__(\"os\")'": "is not allowed in a formula",
    "profile_files: [nowhere.yaml]": "nowhere.yaml: the file cannot be read",
    "meters:\n\t- match: ::1": "c.yaml:7: this is not valid YAML",
    "meters: &a [*a]": "too large or too deep",
    "meters: " + "[" * 50: "nested too deeply",
}


@pytest.mark.parametrize(("text", "expected"), WRONG.items(), ids=list(WRONG.values()))
def test_a_mistake_is_named(mistakes, text, expected):
    (line,) = mistakes(BASE + text)
    assert expected in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "listeners: this key is required"),
        ("just words", "this must be a mapping"),
        (BASE.replace("::", "fe80::1"), "needs its interface"),
        (BASE.replace("outputs", "  - url: udp://[::1]\noutputs"), "line 2 already covers this"),
        (BASE.replace("udp://[::]:4739", "serial:///dev/x?baud=fast"), "is not a speed"),
        (BASE.encode() + b"# caf\xe9\n", "c.yaml:6: the octet 0xe9 is not valid text"),
    ],
)
def test_a_wrong_file_is_explained(mistakes, text, expected):
    assert expected in mistakes(text)[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_from_any_editor_just_works(read, encoding):
    text = (
        BASE.replace("udp", "UDP").replace("tcp", "Tcp")
        + "meters:\n  - match: ::1\n    name: Küche\n"
    )
    config = read(text.replace("\n", "\r\n").encode(encoding))
    assert (config.settings.listeners[0].url.scheme, config.directory.rule(who("::1")).name) == (
        "udp",
        "Küche",
    )


def test_unquoted_addresses_and_words_stay_what_they_are(read):
    config = read(
        "listeners:\n  - url: udp://[::]:4739\n    allow: [::1, fd00:6c6f::/64, 1:2:3:4:5:6:7:8]\n"
        "outputs:\n  - name: 1\n    url: stdout:\n  - name: b\n    url: tcp://a\n    failover: [tcp://[::1]:1]\n"
        "meters:\n  - match: 2001:0:0:0:0:0:0:17\n    name: no\n  - match: fd00::\n    name: 1.10\n"
    )
    assert [config.directory.rule(who(key)).name for key in ("2001::17", "fd00::")] == [
        "no",
        "1.10",
    ]
    assert config.settings.listeners[0].policy.allows("1:2:3:4:5:6:7:8")
    assert [output.format_name for output in config.settings.outputs] == ["json", "ipfix"]


def test_the_most_specific_match_wins_and_inherits_what_it_leaves_out(read):
    directory = read(
        BASE + "meters:\n"
        "  - {match: 'fe80::1%radio', name: here, templates: {257: [temperature]}}\n"
        "  - {match: 'fe80::/10', profile: tinyos-iris, templates: {256: ['own(9/1)<signed8>']}}\n"
        "  - {match: 'fe80::1', name: anywhere, profile: contiki-telosb}\n"
    ).directory
    here, elsewhere = directory.rule(who("fe80::1%radio")), directory.rule(who("fe80::1%other"))
    assert (here.name, elsewhere.name, elsewhere.profile.name) == (
        "here",
        "anywhere",
        "contiki-telosb",
    )
    assert {n: str(layout) for n, layout in here.templates.items()} == {
        256: "9/1[1]",
        257: "4037673130/160[2]",
    }
    assert directory.rule(who("fe80::2%radio")).profile.find(9, 1).name == "own"


def test_a_profile_file_is_found_beside_the_configuration_and_has_its_own_lines(
    read, mistakes, tmp_path
):
    text = BASE + "profile_files: own.yaml\nmeters: [{match: '::1', profile: own}]"
    (tmp_path / "own.yaml").write_text(
        "enterprise: 0x10\nelements:\n  - {id: 1, name: e, type: signed8}"
    )
    assert read(text).directory.rule(who("::1")).profile.find(16, 1).name == "e"
    (tmp_path / "own.yaml").write_text(
        "enterprise: 16\nelements:\n  - {id: 1, name: e, type: sined8}"
    )
    assert mistakes(text) == [
        "own.yaml:3: elements[0].type: 'sined8' is not known; did you mean signed8?"
    ]


def test_the_default_state_dir_is_systemds_or_the_users(read, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", "/x")
    assert str(read(BASE).state_dir) == "/x/tinyipfix-mediator"
    monkeypatch.setenv("STATE_DIRECTORY", "/y:/z")
    assert str(read(BASE).state_dir) == "/y"


def test_check_and_run_exit_2_for_a_bad_file(tmp_path):
    assert [
        cli(command, "--config", tmp_path / "none").returncode for command in ("check", "run")
    ] == [2, 2]


def test_two_meanings_of_one_element_get_a_warning(read):
    meters = (
        "meters: [{match: '::1', profile: tinyos-iris}, {match: '::2', profile: contiki-telosb}]"
    )
    (warning,) = read(BASE + meters).warnings
    assert "gives element 4037673130/160 another meaning" in warning.text


def test_every_test_that_the_manual_names_exists():
    named = set(
        re.findall(r"`(test_\w+)`", "".join(p.read_text() for p in (ROOT / "docs").rglob("*.md")))
    )
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert named and named <= set(re.findall(r"def (test_\w+)", code))


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://gw:Xq7/Zk9@host",
        "mqtt://gw:1234/Zk9@host",
        "mqtt://gw:Xq7?Zk9@host",
        "mqtt://gw:Xq7#Zk9@host",
        "mqtt://gw:1234/Xq7@Zk9@host",
        "mqtt://gw:Xq7Zk9",
        "mqtt:/gw:Xq7Zk9@host",
        "gw:Xq7Zk9@host",
        "mqtt://host?password=Xq7Zk9",
        "kafka://gw:1234/Zk9@host",
    ],
)
def test_no_message_repeats_what_may_be_a_secret_in_a_url(url, tmp_path, capsys):
    for item in ({"url": url}, {"failover": url}, {"password_file": "Xq7Zk9", "username": "gw"}):
        outputs = [{"name": "a", "url": "mqtt://127.0.0.1"} | item]
        config = {"listeners": [{"url": "udp://[::]"}], "outputs": outputs}
        (tmp_path / "c.yaml").write_text(json.dumps(config))
        main(["check", "--config", str(tmp_path / "c.yaml")])
        out, errors = capsys.readouterr()
        assert errors and not re.search("Xq7|Zk9|1234", (out + errors).replace(str(tmp_path), ""))


def test_a_topic_of_the_brokers_own_gets_a_warning(read):
    (warning,) = read(BASE + "  - {name: b, url: 'mqtt://host', topic: $SYS/x}").warnings
    assert "outputs[1].topic: a topic that starts with $" in str(warning)


def test_aliases_that_multiply_are_refused_before_they_take_memory(tmp_path):
    levels = [f"l{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 10)}]\n" for n in range(1, 9)]
    (tmp_path / "c.yaml").write_text("# padding\n" * 100_000 + "l0: &l0 x\n" + "".join(levels))
    cap = 512 * 2**20
    result = cli(
        "check",
        "--config",
        tmp_path / "c.yaml",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    assert (result.returncode, "aliases make this too large" in result.stderr) == (2, True)


def test_split_by_may_name_an_element_of_a_wider_or_a_narrower_items_profile(read):
    config = read(
        BASE
        + """meters:
  - {match: fd00::/16, profile: contiki-telosb}
  - {match: fd00::a, split_by: nodeId}
  - {match: fd00::a, source: 0xb, name: cellar}
  - {match: fd00::a, source: "00:1B:00:00:00:0A", name: roof}
  - {match: 10.0.0.0/8, split_by: nodeId}
  - {match: 10.0.0.1, profile: contiki-openmote}
  - {match: 10.0.0.2, split_by: 0xF0AA00AA / 0xA6}
"""
    )
    directory = config.directory
    names = [directory.describe(who(f"fd00::a#{each}")).name for each in (11, "00:1b:00:00:00:0a")]
    assert (names, config.warnings) == (["cellar", "roof"], [])
    assert [directory.rule(who(f"10.0.0.{n}")).split_by for n in (1, 2)] == [
        "nodeId",
        "4037673130/166",
    ]


@pytest.mark.parametrize(
    ("item", "text"),
    [
        ("profile: contiki-telosb, split_by: nodeid", "did you mean nodeId?"),
        ("split_by: nodeId", "give a profile too, or write its PEN/ID"),
        ("split_by: node id", "not an element's name or its PEN/ID"),
        ("source: 11, split_by: 1/1", "belongs to the mote's sender"),
        ("source: 1/2", "not a Data Source Identifier"),
    ],
)
def test_mistakes_in_splitting_are_named(mistakes, item, text):
    (found,) = mistakes(f"{BASE}meters: [{{match: fd00::a, {item}}}]")
    assert text in found


def test_a_mote_of_a_sender_that_is_not_split_is_warned_of(read):
    (warning,) = read(BASE + "meters: [{match: fd00::a, source: 11, name: cellar}]").warnings
    assert "there will be no such mote" in str(warning)


@pytest.mark.parametrize(
    ("unit", "named", "sent"),
    [("%", "/100", "%"), ("C", "Cel", "C"), ("mbar", "hPa", "hPa"), ("°C", "Cel", "Cel")],
)
@pytest.mark.parametrize("source", ["profiles: {own: PROFILE}", "profile_files: own.yaml"])
def test_a_unit_that_misleads_is_warned_of(read, tmp_path, source, unit, named, sent):
    profile = f"{{enterprise: 1, elements: [{{id: 1, name: a, type: signed8, unit: '{unit}'}}]}}"
    (tmp_path / "own.yaml").write_text(profile)
    config = read(
        f"{BASE}{source.replace('PROFILE', profile)}\nmeters: [{{match: fd00::1, profile: own}}]"
    )
    (warning,) = config.warnings
    assert f"write {named}" in warning.text and warning.location[-1] == "unit"
    assert config.directory.describe(who("fd00::1")).profile.named("a").unit == sent


def test_coulomb_is_not_doubted_for_a_charge(read):
    element = "{id: 1, name: batteryCharge, type: signed8, unit: C}"
    assert read(f"{BASE}profiles: {{own: {{enterprise: 1, elements: [{element}]}}}}").warnings == []


def test_failure_values_may_be_floats_or_hex(read):
    element = "{id: 1, name: a, type: float32, failure: [-999.9, 0xFFFF]}"
    profiles = f"profiles: {{own: {{enterprise: 1, elements: [{element}]}}}}"
    config = read(f"{BASE}{profiles}\nmeters: [{{match: fd00::1, profile: own}}]")
    element = config.directory.describe(who("fd00::1")).profile.named("a")
    assert [element.calibrate(raw) for raw in (-999.9, 65535, 1.5)] == [None, None, 1.5]


def test_a_history_with_nothing_after_it_gets_a_warning(read):
    (warning,) = read(BASE + "history:\n").warnings
    assert "this keeps nothing" in str(warning)
    assert read(BASE + "history: {keep: 2y}\n").settings.history.keep == 730 * 86400


def test_a_deveui_with_colons_is_told_its_spelling_also_in_a_sheet(read, tmp_path):
    (tmp_path / "m.csv").write_text("match,name\nfd00::1,attic\n70:B3:D5:7E:D0:05:A1:FF,shed\n")
    matches = "01:23:45:67:89:01:23:45", "eui:01:23:45:67:89:ab:cd:ef", "fd00:0:0:0:10:20:30:40"
    meters = "".join(f"  - match: {each}\n" for each in matches)
    typed, in_sheet = map(str, read(f"{BASE}meter_files: m.csv\nmeters:\n{meters}").warnings)
    assert "c.yaml:8" in typed and typed.endswith("for a DevEUI, write eui:0123456789012345")
    assert "m.csv:3" in in_sheet and in_sheet.endswith("write eui:70b3d57ed005a1ff")
