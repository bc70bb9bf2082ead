"""`every`, `on_change` and `at_least_every`, with the real daemon and real peers."""

import random
import re
import time

import pytest

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from tests.support import history
from tests.support.daemon import Daemon
from tests.support.databases import InfluxDb
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.http import influx
from tests.support.messages import COUNTED, data, template
from tests.support.mosquitto import Broker
from tests.support.tools import cli, running, wait_for

slow = pytest.mark.slow
ALARMED = {"profiles": {"heat": HEAT}, "meters": [{"match": "127.0.1.0/24", "profile": "heat"}]}


def exported(daemon, *flags):
    return cli("export", "-c", daemon.path, *flags).stdout.splitlines()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"url": "tcp://a", "every": "1h"}, "add records: readings"),
        ({"url": "udp://a", "format": "tinyipfix", "every": "1h"}, "cannot express a summary"),
        ({"url": "mqtt://a", "every": "1h", "home_assistant": True}, "use on_change"),
        ({"url": "mqtt://a", "every": "soon"}, "not an interval"),
        ({"url": "mqtt://a", "at_least_every": "1h"}, "this needs on_change"),
        ({"url": "mqtt://a", "on_change": ["flow"]}, "each reading with its amount"),
        ({"url": "mqtt://a", "on_change": {"flow": -1}}, "on_change.flow"),
    ],
)
def test_keys_that_cannot_work_are_refused(tmp_path, keys, said):
    with pytest.raises(ConfigError, match=said):
        load(Daemon(tmp_path / "d", [keys], {}).path)


def test_a_misspelt_reading_gets_a_suggestion(tmp_path):
    daemon = Daemon(tmp_path / "d", [{"url": "mqtt://a", "on_change": {"flwo": 1}}], dict(ALARMED))
    assert "'flwo'; did you mean flow?" in cli("check", "-c", daemon.path).stderr


def test_rows_are_those_of_export_and_what_is_left_out_is_no_loss(start, serve, collector):
    summed, thinned = serve(), serve()
    daemon = start(
        influx(summed, every="1s"),
        influx(thinned, on_change={"n": 2}),
        {"url": collector, "every": "1s", "records": "readings"},
        history={},
        **COUNTED,
    )
    daemon.send(template(), *map(data, range(1, 9)))
    daemon.wait_received(9)
    wait_for(lambda: daemon.output()["leftOutRecords"] + summed.taken.count(b"\n") == 8)
    rows = summed.taken.decode().splitlines()
    assert rows == exported(daemon, "--every", "1s", "--format", "influx")
    assert len(collector.wait(len(rows))) == len(rows)
    daemon.wait_delivered()
    whole = exported(daemon, "--format", "influx")
    assert len(whole) == 8 and thinned.taken.decode().splitlines() == whole[::3]
    assert daemon.output(1)["leftOutRecords"] == 5 and daemon.problems() == ""


@slow
def test_kills_and_outages_lose_no_interval_and_change_none(start, serve):
    chance, server, number = random.Random(1), serve(), 0
    daemon = start(influx(server, every="2s"), history={}, **COUNTED)
    daemon.send(template())
    for turn in range(6):
        server.answer = lambda _, turn=turn: 503 if turn % 3 == 1 else 204
        for _ in range(chance.randint(2, 8)):
            number += 1
            daemon.send(data(number), meter=1)
            time.sleep(0.15)
        wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
        daemon.stop() if turn == 3 else daemon.kill()
        daemon.start()
    rows = {*exported(daemon, "--every", "2s", "--format", "influx")}
    wait_for(lambda: rows == {*server.taken.decode().splitlines()})
    assert rows == {line for each in server.requests for line in each.body.decode().splitlines()}


@slow
def test_a_restart_keeps_the_values_last_passed_and_a_refused_record_costs_only_itself(
    start, serve
):
    server = serve(lambda body: 400 if b" n=4.0" in body else 204)
    daemon = start(influx(server, on_change={"n": 2}), **COUNTED)
    daemon.send(template(), *map(data, range(1, 30)))
    wait_for(lambda: 28 in server.numbers)
    daemon.wait_delivered()
    assert {*server.numbers} == {*range(1, 30, 3)} - {4}
    daemon.stop()
    server.requests.clear()
    daemon.start().send(data(30), data(31))
    assert wait_for(lambda: server.numbers) == [31]


@slow
def test_a_batch_dials_only_for_something_to_send_and_at_once_for_an_alarm(start, serve):
    summed, thinned = serve(), serve()
    keys = {"batch": "1h", "urgent": "leak"}
    daemon = start(
        influx(summed, every="year", **keys),
        influx(thinned, on_change={"flow": 5}, **keys),
        **ALARMED,
    )
    daemon.send(HEAT_TEMPLATE, heat(1, 1), heat(2, 2))
    daemon.wait_received(3)
    wait_for(lambda: daemon.output(1)["nextBatch"])
    assert not (daemon.output()["nextBatch"] or summed.requests or thinned.requests)
    daemon.send(heat(3, 3, state=1), heat(4, 4, state=1))
    daemon.wait_received(5)
    daemon.wait_delivered()
    assert summed.taken.split()[1::3] == [b"leak=1.0"] and thinned.taken.count(b"\n") == 2
    daemon.config["outputs"][0] |= {"every": "1s", "batch": "2s"}
    daemon.reload()
    wait_for(lambda: b"energy=4.0" in summed.taken)
    wait_for(lambda: [each["state"] for each in daemon.status()["outputs"]] == ["waiting"] * 2)
    assert daemon.output(1)["sessions"] == 1 and daemon.problems() == ""


@slow
def test_a_resend_after_a_new_length_gives_the_rows_that_were_sent(start, serve):
    server = serve()
    daemon = start(influx(server, every="1s"), history={}, **COUNTED)
    daemon.send(template())
    for number in (1, 2):
        daemon.send(data(number))
        wait_for(lambda number=number: number in server.numbers)
    daemon.config["outputs"][0]["every"] = "5s"
    daemon.reload()
    daemon.send(data(3))
    wait_for(lambda: 3 in server.numbers)
    rows = server.taken.splitlines()
    assert cli("resend", "-c", daemon.path, "--output", "out0").returncode == 0
    assert server.taken.splitlines() == rows * 2


@slow
def test_an_urgent_reading_needs_no_batch(start, serve):
    summed, thinned = serve(), serve()
    daemon = start(
        influx(summed, every="year", urgent="leak"),
        influx(thinned, on_change={"flow": 5}, urgent="leak"),
        **ALARMED,
    )
    daemon.send(HEAT_TEMPLATE, heat(1, 1), heat(2, 2), heat(3, 3, state=1), heat(4, 4, state=1))
    daemon.wait_received(5)
    daemon.wait_delivered()
    assert summed.taken.split()[1::3] == [b"leak=1.0"] and thinned.taken.count(b"\n") == 2


@slow
@pytest.mark.needs("influxd")
def test_start_and_resend_fill_real_databases_with_whole_intervals(start, postgres, tmp_path):
    influxdb, keys = InfluxDb(tmp_path), {"every": "1d", "start": "10d"}
    with influxdb.running():
        influxdb.create()
        outputs = postgres.output | keys, {"url": f"{influxdb.url}/write?db=meters"} | keys
        daemon = start(outputs[0], outputs[1] | {"format": "influx"}, wait=False, **history.site())
        first = int(time.time() * 1000) - 3 * 86_400_000
        history.fill(daemon, history.steady(first, 3_600_000, 48), pack_every=30).start()
        rows = [each.split(",") for each in exported(daemon, "--every", "1d")[1:]]
        expected = sorted((row[6], row[3], float(row[4])) for row in rows)
        for _ in range(2):
            wait_for(lambda: not any(each["resends"] for each in daemon.status()["outputs"]))
            assert sorted((*r.values(),) for r in postgres.rows("id, reading, value")) == expected
            assert (
                cli("resend", "-c", daemon.path, "--output", "out0", "--from", "47h").returncode
                == 0
            )
        ((_, count),) = influxdb.query("SELECT count(flow) FROM readings")["series"][0]["values"]
        assert count == len(rows) // 2 and daemon.problems() == ""


@slow
def test_the_first_interval_of_a_new_output_includes_the_history(start, serve, collector):
    summed, thinned = serve(), serve()
    daemon = start(collector, history={}, **COUNTED)
    daemon.send(template())
    wait_for(lambda: time.time() % 5 < 0.5)
    daemon.send(data(1), data(2))
    daemon.wait_received(3)
    daemon.config["outputs"] += [
        influx(summed, name="summed", every="5s", start="1h"),
        influx(thinned, name="thinned", on_change={"n": 1}, start="1h"),
    ]
    daemon.reload()
    daemon.send(data(6))
    daemon.wait_received(4)
    rows = {*exported(daemon, "--every", "5s", "--format", "influx")}
    wait_for(lambda: {*summed.taken.decode().splitlines()} >= rows)
    assert {*summed.taken.decode().splitlines()} == rows
    wait_for(lambda: sorted(thinned.numbers) == [1, 6])


@slow
def test_a_replay_sums_up_by_the_records_dates_to_the_very_last(start, tmp_path):
    daemon = start({"url": "stdout:", "format": "csv", "every": "1h"}, wait=False, **history.site())
    history.fill(daemon, history.steady(history.at("2026-03-02T10:00Z"), 600_000, 40))
    archive = tmp_path / "archive.json"
    archive.write_text("\n".join(exported(daemon, "--format", "json")))
    rows = cli("replay", "-c", daemon.path, archive).stdout.splitlines()
    assert len(rows) == 1 + 7 * 2 * 2 and rows == exported(daemon, "--every", "1h")


@slow
@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_home_assistant_is_told_only_of_changes(start, tmp_path):
    def flows():
        return {*re.findall(r"-flow/state (\d+)", heard.read_text())}

    broker, heard = Broker(tmp_path), tmp_path / "heard"
    listen = "mosquitto_sub", "-h", "127.0.0.1", "-p", broker.port, "-v", "-t", "homeassistant/#"
    with broker.running(), heard.open("w") as file, running(*listen, stdout=file):
        output = {"url": broker.url, "home_assistant": True, "on_change": {"flow": 5}}
        daemon = start(output, **ALARMED)
        daemon.send(HEAT_TEMPLATE, heat(1, 1, 60))
        wait_for(flows)
        daemon.send(heat(2, 2, 61))
        wait_for(lambda: daemon.output()["leftOutRecords"])
        daemon.send(heat(3, 3, 70))
        wait_for(lambda: "70" in flows())
        assert flows() == {"60", "70"}


@slow
def test_a_collector_that_resets_is_sent_the_resend_window_again(start, tcp):
    collector = tcp()
    daemon = start({"url": collector, "on_change": {"n": 2}}, **COUNTED)
    daemon.send(template(), *map(data, range(1, 9)))
    collector.wait(3)
    daemon.wait_delivered()
    collector.reset()
    daemon.send(data(20))
    wait_for(lambda: 20 in collector.numbers and len(collector.numbers) >= 7)
    assert collector.numbers[-4:] == [1, 4, 7, 20] and daemon.output()["leftOutRecords"] == 5
