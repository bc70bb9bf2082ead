"""Every flag, key, route, metric and JSON member of a release still exists.

The release itself is asked what it has, so there is no list to keep up to date.
"""

import json
import re
import subprocess
import urllib.request

import pytest

from tests.support.messages import IRIS, data
from tests.support.tools import COMMAND, ROOT, cli, free_port, output_of, wait_for

pytestmark = [pytest.mark.release, pytest.mark.timeout(900)]

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def test_every_command_flag_and_choice_still_exists(released):
    def words(command):
        script = output_of(*command, "completion", "bash")
        lists = re.findall(r"(?m)^(\w+_(?:subparsers|option_strings|choices))=\((.*)\)", script)
        return {(name, word) for name, listed in lists for word in listed.split()}

    before = words(released)
    assert len(before) > 100 and before - words(COMMAND) == set()


def keys(command):
    """Each key with its types and choices, and apart from them the keys that are required."""
    schema, found, required = json.loads(output_of(*command, "schema")), set(), set()

    def walk(node, path):
        node = schema["$defs"][node["$ref"].split("/")[-1]] if "$ref" in node else node
        kinds = node.get("type", [])
        facts = [*([kinds] if isinstance(kinds, str) else kinds), *node.get("enum", ())]
        found.update([path, *(f"{path}: {fact}" for fact in facts)])
        required.update(f"{path}.{key}" for key in node.get("required", ()))
        for key, below in node.get("properties", {}).items():
            walk(below, f"{path}.{key}")
        for below in (node.get("items"), node.get("additionalProperties")):
            if isinstance(below, dict):
                walk(below, f"{path}[]")
        for option in node.get("anyOf", ()):
            walk(option, path)

    walk(schema, "")
    return found, required


def test_every_key_still_exists_and_no_other_has_become_required(released):
    (before, required_before), (after, required_after) = keys(released), keys(COMMAND)
    assert ".outputs[].tls.server_name: string" in before and before - after == set()
    assert required_after & before <= required_before


URLS = {
    "listeners": [*(f"{s}://127.0.0.1:%d" for s in ("udp", "tcp", "sctp")), "serial:///dev/x%d"],
    "outputs": [
        *(f"{s}://127.0.0.1:%d" for s in ("sctp", "tcp", "tls", "udp", "mqtt", "mqtts", "kafka")),
        "file:///tmp/%d",
    ],
}
VALUES = {
    "tls": {"cert": "a.pem"},
    "groups": [],
    "allow": "::1",
    "add_fields": [],
    "remote_addresses": "::1",
    "local_addresses": "::1",
    "failover": "udp://127.0.0.2",
    "balance": "tcp://127.0.0.2",
    "token_scheme": "Token",
}


def test_every_key_still_applies_wherever_it_did(released, tmp_path):
    """One file has each key on each transport, in each format or protocol."""
    known, config = keys(released)[0], {"listeners": [], "outputs": []}

    def choices(path):
        facts = {each.removeprefix(f"{path}: ") for each in known if each.startswith(f"{path}: ")}
        return sorted(facts - {"string", "integer", "number", "array", "object", "null"})

    for section, variant in (("listeners", "protocol"), ("outputs", "format")):
        names = [m[1] for each in known if (m := re.fullmatch(rf"\.{section}\[]\.(\w+)", each))]
        for key in sorted(set(names) - {"name", "url", variant}):
            value = VALUES.get(key, [*choices(f".{section}[].{key}"), 8192][0])
            value = True if value == "boolean" else value
            login = {"username": "a"} if key.startswith("password") else {}
            for url in URLS[section]:
                for choice in choices(f".{section}[].{variant}"):
                    number = len(config[section]) + 1
                    name = {"name": str(number)} if section == "outputs" else {}
                    item = {"url": url % number, variant: choice, key: value}
                    config[section].append(item | name | login)
    (tmp_path / "c.yaml").write_text(json.dumps(config, indent=1))

    def refused(command):
        check = [*command, "check", "--config", tmp_path / "c.yaml"]
        errors = subprocess.run(check, capture_output=True, text=True, check=False).stderr
        assert re.findall(r"(?m)^.*(?:Traceback|is not a|this must).*$", errors) == []
        return set(re.findall(r"(?m)^\S+ (\w+\[\d+])", errors))

    before = refused(released)
    assert 500 < len(before) < len(config["outputs"]) - 200
    assert refused(COMMAND) - before == set()


def test_the_example_files_of_a_release_are_still_valid(release, tmp_path):
    for name in ("minimal", "container", "production"):
        text = output_of("git", "show", f"{release}:config/{name}.yaml", cwd=ROOT)
        (tmp_path / "c.yaml").write_text(text)
        assert cli("check", "--config", tmp_path / "c.yaml").returncode == 0


def members(value, path):
    """Each member's path, with the kind of its value unless that is null."""
    yield path
    if isinstance(value, dict):
        for key, below in value.items():
            yield from members(below, f"{path}.{key}")
    elif isinstance(value, list):
        for below in value:
            yield from members(below, f"{path}[]")
    if value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


def what_a_daemon_shows(command, routes, start, tcp, folder):
    port, text, senml = free_port(), tcp(), tcp()
    archive = folder / f"{port}.ipfix"
    daemon = start(
        {"url": text, "format": "json"},
        {"url": senml, "format": "senml+json"},
        f"file://{archive}",
        tcp(listening=False),
        meters=[{"match": "127.0.1.1", "profile": "tinyos-iris"}],
        admin={"url": f"http://127.0.0.1:{port}", "per_meter_metrics": True},
        command=command,
    )
    daemon.send(*IRIS, IRIS[1][:2] + b"\3" + IRIS[1][3:], b"x")
    daemon.send(data(1), meter=2)
    daemon.wait_received(5)
    wait_for(lambda: not any(o["backlogRecords"] for o in daemon.status()["outputs"][:3]))
    wait_for(lambda: text.octets.count(b"\n") == senml.octets.count(b"\n") == 2)
    texts = {"json": text.octets.decode(), "senml": senml.octets.decode()}
    for name in ("status", "meters"):
        texts[name] = output_of(*command, name, "--json", "--config", daemon.path)
    texts["decode"], texts["log"] = output_of(*command, "decode", archive), daemon.log_text()
    found = set()
    for route in routes:
        with OPENER.open(f"http://127.0.0.1:{port}{route}") as response:
            kind, body = response.headers.get_content_type(), response.read().decode()
        found.add(f"{route} {kind}")
        if kind == "application/json":
            texts[route] = body
        elif route == "/metrics":
            found.update(re.findall(r"(?m)^# TYPE .*", body))
            found.update(re.sub(r'=".*?"', "", m) for m in re.findall(r"(?m)^\w+\{.*}", body))
    for name, lines in texts.items():
        found.update(m for line in lines.splitlines() for m in members(json.loads(line), name))
    return found


def test_every_route_metric_and_json_member_still_exists(release, released, start, tcp, tmp_path):
    pages = "docs/monitoring.md", "docs/reference/admin.md"  # older releases have only the first
    manual = output_of("git", "grep", "-h", "", release, "--", *pages, cwd=ROOT)
    routes = re.findall(r"(?m)^\| `(/[\w/]*)` \|", manual)
    sorts = ("state", "name", "address", "domain", "dialect", "last_heard", "messages", "loss")
    routes += [f"/api/meters?q=127&offset=0&limit=9&order=desc&sort={sort}" for sort in sorts]
    before, after = (
        what_a_daemon_shows(command, routes, start, tcp, tmp_path)
        for command in (released, COMMAND)
    )
    assert {
        "/ text/html",
        "# TYPE tinyipfix_meter_reboots_total counter",
        "tinyipfix_messages_dropped_total{reason}",
        "/api/meters.meters[].readings[].unit: str",
        "json.readings.temperature.value: number",
        "decode.scope[]",
    } <= before
    assert before - after == set()
