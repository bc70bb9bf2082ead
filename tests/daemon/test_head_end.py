"""Real gateways, a real head end, and real databases behind it."""

import csv
import json
import re
import time

import pytest

from tests.support.databases import InfluxDb
from tests.support.dtls import Authority
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.http import fetch
from tests.support.posting import TOKENS, start_http, write_tokens
from tests.support.tools import cli, free_port, output_of, wait_for

METERS = range(1, 6)
SITE = {
    "profiles": {"heat": HEAT},
    "meters": [{"match": f"127.0.1.{n}", "name": f"flat-{n}", "profile": "heat"} for n in METERS],
}


def start_head(start, tmp_path, *outputs, listener=None, **config):
    own = {"protocol": "ipfix", "relayed": True, "tokens_file": write_tokens(tmp_path / "tokens")}
    return start_http(start, *outputs, listener=own | (listener or {}), **config)


def start_gateway(start, tmp_path, head, site, *more, keys=None, **config):
    (token := tmp_path / f"{site}.token").write_text(TOKENS[site])
    url = head.config["listeners"][0]["url"]
    output = {"url": url, "format": "ipfix", "compression": "xz", "token_file": str(token)}
    gateway = start(output | {"reconnect_max": "300ms"} | (keys or {}), *more, **SITE | config)
    for meter in METERS:
        gateway.send(HEAT_TEMPLATE, meter=meter)
    gateway.wait_stored(len(METERS))
    return gateway


def send_round(gateway, number, base=0):
    received = gateway.status()["messages"]["received"]
    for meter in METERS:
        gateway.send(heat(number, base + 100 * meter + number), meter=meter)
    gateway.wait_stored(received + len(METERS))


def lines_in(path):
    return [json.loads(each) for each in path.read_text().splitlines()] if path.exists() else []


@pytest.mark.slow
@pytest.mark.needs("influxd")
def test_each_reading_arrives_once_with_its_time_and_site_though_all_three_are_killed(
    start, tmp_path, postgres
):
    authority = Authority(tmp_path)
    with InfluxDb(tmp_path).running() as influx:
        influx.create()
        graphs = {"url": f"{influx.url}/write?db=meters", "format": "influx"}
        tls = {"tls": {"cert": authority.tls()["cert"]}}
        head = start_head(start, tmp_path, postgres.output, graphs, listener=tls)
        keys = {"tls": {"ca": str(authority.path)}, "batch": "200ms"}
        gateways = {
            site: start_gateway(start, tmp_path, head, site, keys=keys, history={})
            for site in TOKENS
        }
        victims = [head, *gateways.values()]
        for number in range(1, 37):
            for base, gateway in enumerate(gateways.values()):
                send_round(gateway, number, 10_000 * base)
            if number % 4 == 0:
                time.sleep(0.18 + number / 600)  # A request is under way at about this time.
                (victim := victims[number // 4 % 3]).kill()
                victim.start()
        for each in (*gateways.values(), head):
            each.wait_delivered()
        expected = []
        for site, gateway in gateways.items():
            for line in cli(
                "export", "--config", gateway.path, "--format", "json"
            ).stdout.splitlines():
                own = json.loads(line)
                expected.append(
                    (site, own["meter"], own["readings"]["used"]["value"], own["time"][:23])
                )
        assert len(expected) == len(set(expected)) == 2 * 36 * len(METERS)
        time_text = "to_char(time AT TIME ZONE 'UTC', 'YYYY-MM-DD\"T\"HH24:MI:SS.MS') AS time"
        columns = f"tags->>'site' AS site, meter, value, {time_text}"
        rows = postgres.rows(columns, rest="WHERE reading = 'used'")
        assert sorted(tuple(each.values()) for each in rows) == sorted(expected)
        (series,) = influx.query("SELECT site, meter, used FROM readings")["series"]
        assert sorted(tuple(each[1:]) for each in series["values"]) == sorted(
            e[:3] for e in expected
        )


@pytest.mark.slow
def test_a_head_end_shows_its_sites_and_keeps_their_history(start, tmp_path):
    path, port = tmp_path / "head.json", free_port()
    admin, listener = {"url": f"http://127.0.0.1:{port}"}, {"quiet_after": "1s"}
    head = start_head(start, tmp_path, path.as_uri(), listener=listener, admin=admin, history={})
    own = tmp_path / "own.json"
    gateway = start_gateway(start, tmp_path, head, "barn", own.as_uri(), history={})
    send_round(gateway, 1)
    wait_for(lambda: len(lines_in(path)) == len(lines_in(own)) == len(METERS))
    for key in ("time", "meter", "address", "readings"):
        assert [each[key] for each in lines_in(path)] == [each[key] for each in lines_in(own)]
    assert cli("resend", "--config", gateway.path, "--output", "out0").returncode == 0
    wait_for(lambda: head.status()["sites"][0]["state"] == "silent")
    barn, mill = head.status()["sites"]
    assert (barn["records"], barn["repeatedRecords"], mill["state"]) == (5, 5, "never_heard")
    assert head.problems() == ""
    said = cli("status", "--config", head.path).stdout
    assert re.search(r"barn is silent since 20.*\n  mill was never heard", said)
    assert 'tinyipfix_site_up{site="barn"} 0.0' in fetch(f"{admin['url']}/metrics")
    asked = "export", "--config", head.path, "--format", "json", "--meter", "site=barn"
    for _ in range(2):  # The records are in the journal at first, and packed after a restart.
        assert [*map(json.loads, cli(*asked).stdout.splitlines())] == lines_in(path)
        head.stop()
        head.start()
        wait_for(lambda: head.status()["history"]["bytes"])
    rows = sorted(head.ask("meters"), key=lambda each: each["key"])
    assert [(each["key"], each["meter"], each["site"], each["state"]) for each in rows[:1]] == [
        ("site:barn/127.0.1.1", "flat-1", "barn", "ok")
    ]


@pytest.mark.slow
def test_two_sites_places_of_one_name_are_summed_up_apart(start, tmp_path):
    head = start_head(start, tmp_path, (tmp_path / "head.csv").as_uri(), history={})
    for base, site in enumerate(TOKENS):
        send_round(gateway := start_gateway(start, tmp_path, head, site), 1, 10_000 * base)
        gateway.wait_delivered()
    asked = (
        "export",
        "--config",
        head.path,
        "--every",
        "1d",
        "--meter",
        "flat-1",
        "--reading",
        "used",
    )
    rows = [
        each
        for each in csv.DictReader(cli(*asked).stdout.splitlines())
        if each["reading"] == "used"
    ]
    assert sorted((each["site"], each["value"]) for each in rows) == [
        ("barn", "101"),
        ("mill", "10101"),
    ]
    assert rows[0]["id"] != rows[1]["id"]
    listed = csv.DictReader(cli("meters", "--config", head.path, "--csv").stdout.splitlines())
    assert ("mill", "flat-2") in {(each["from_site"], each["name"]) for each in listed}
    refused = cli("meters", "forget", "flat-2", "--config", head.path)
    assert (refused.returncode, "means meters of 2 sites" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_summaries_keep_their_names_at_a_head_end(start, tmp_path, postgres):
    head = start_head(start, tmp_path, postgres.output)
    keys = {"every": "1s", "records": "readings"}
    send_round(start_gateway(start, tmp_path, head, "barn", keys=keys), 1)
    wait_for(lambda: head.status()["journal"]["records"] == len(METERS))
    head.wait_delivered()
    rows = postgres.rows("reading, value", rest="WHERE meter = 'flat-1' ORDER BY reading")
    expected = {"energy": 101, "flow": 60, "leak": 0, "overheat": 0, "used": 101}
    assert {each["reading"]: each["value"] for each in rows} == expected


@pytest.mark.needs("ipfixDump")
def test_libfixbuf_reads_each_body_alone(start, serve, tmp_path):
    server = serve()
    gateway = start({"url": server.url, "format": "ipfix"}, **SITE)
    for number in (1, 2):
        gateway.send(HEAT_TEMPLATE, heat(number, 40 + number))
        wait_for(lambda: len(server.requests) == number)  # noqa: B023
    assert server.requests[1].headers["Content-Type"] == "application/ipfix"
    (path := tmp_path / "body").write_bytes(server.requests[1].body)
    dump = output_of("ipfixDump", "--rfc5610", "--in", path)
    assert re.search(r"energy : 42\b", dump) and "collectionTimeMilliseconds : 20" in dump
    assert re.search(r"originalExporterIPv4Address : 127.0.1.1", dump)


@pytest.mark.slow
def test_every_at_a_head_end_waits_for_the_sites_batches(start, tmp_path):
    path = tmp_path / "head.json"
    head = start_head(start, tmp_path, {"url": path.as_uri(), "every": "2s"})
    gateway = start_gateway(start, tmp_path, head, "barn", keys={"batch": "3s"}, history={})
    for number in range(1, 9):
        send_round(gateway, number)
        time.sleep(0.5)
    asked = "export", "--config", gateway.path, "--every", "2s", "--format", "json"
    expected = [json.loads(each) for each in cli(*asked).stdout.splitlines()]
    wait_for(lambda: len(lines_in(path)) >= len(expected))

    def rows(lines):
        return sorted((e["time"], e["meter"], e["readings"]["used"]["value"]) for e in lines)

    assert rows(lines_in(path)) == rows(expected)
