"""`batch`, `urgent` and `compression`, with the real daemon."""

import gzip
import lzma
import socket
import time
from datetime import datetime

import pytest

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.outputs.settings import OutputSettings
from tests.support.daemon import Daemon
from tests.support.databases import InfluxDb, VictoriaMetrics
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.http import influx, numbers_in
from tests.support.messages import CELLAR, COUNTED, TELOSB, bulk, data, telosb, template
from tests.support.mosquitto import Broker
from tests.support.tools import cli, wait_for

slow = pytest.mark.slow
ALARMED = {"profiles": {"heat": HEAT}, "meters": [{"match": "127.0.1.0/24", "profile": "heat"}]}


def next_batch(daemon):
    return datetime.fromisoformat(wait_for(lambda: daemon.output()["nextBatch"])).timestamp()


def is_through(daemon, index=0):
    output = daemon.output(index)
    return (output["state"], output["backlogRecords"]) == ("waiting", 0)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"url": "stdout:", "batch": "1h"}, "no connection that this could spare"),
        ({"url": "file:///a.csv", "batch": "1h"}, "only a compressed file takes it"),
        ({"url": "tcp://a", "urgent": "leak"}, "this needs batch"),
        ({"url": "mqtt://a", "batch": "1h", "home_assistant": True}, "stays open"),
        ({"url": "tcp://a", "compression": "gzip"}, "only to http, https"),
    ],
)
def test_keys_that_make_no_sense_together_are_refused(tmp_path, keys, said):
    with pytest.raises(ConfigError, match=said):
        load(Daemon(tmp_path / "d", [keys], {}).path)


@pytest.mark.parametrize(
    ("keys", "is_warned"),
    [({"batch": "1h"}, True), ({"batch": "1h", "concentrate": True}, False), ({}, False)],
)
def test_a_relay_with_a_batch_is_pointed_to_the_concentrator(keys, is_warned):
    settings = OutputSettings(name="hop", url="udp://a", format="tinyipfix", **keys)
    assert any("add concentrate" in text for _, text in settings.warnings()) == is_warned


def test_records_wait_without_a_connection_and_a_kill_does_not_begin_their_wait_anew(
    start, collector
):
    daemon = start({"url": collector, "batch": "1h"})
    daemon.send(template(), data(1), data(2))
    daemon.wait_stored(3)
    due = next_batch(daemon)
    assert (daemon.output()["state"], daemon.problems()) == ("waiting", "")
    daemon.kill()
    assert abs(next_batch(daemon.start()) - due) < 0.2 and not collector.streams
    daemon.config["outputs"][0]["batch"] = "300ms"
    daemon.reload()
    for number in (3, 4):
        wait_for(lambda: is_through(daemon) and not collector.open_connections)
        daemon.send(data(number))
        collector.wait(number)
    assert collector.numbers == [1, 2, 3, 4] and len(collector.streams) == 3
    assert not daemon.log("connect")


def test_a_batch_that_dials_is_neither_waiting_nor_down(start):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"tls://127.0.0.1:{mute.getsockname()[1]}"
        daemon = start({"url": url, "batch": "100ms", "timeout": "5m"})
        assert daemon.output()["state"] == "waiting"
        daemon.send(template(), data(1))
        wait_for(lambda: daemon.output()["state"] == "connecting")
        assert daemon.problems() == ""


@slow
@pytest.mark.parametrize(("name", "unpack"), [("gzip", gzip.decompress), ("xz", lzma.decompress)])
def test_a_batch_is_one_packed_request(start, serve, name, unpack):
    server = serve()
    daemon = start(influx(server, batch="1h", compression=name), **COUNTED)
    daemon.send(template())
    daemon.send_numbers(0, 10_000)
    daemon.config["outputs"][0] |= {"batch": "1s", "timeout": "3s"}
    time.sleep(4)
    daemon.reload()
    wait_for(lambda: is_through(daemon))
    (request,) = server.requests
    assert request.headers["Content-Encoding"] == name and daemon.problems() == ""
    assert numbers_in(unpack(request.body)) == [*range(10_000)]


@slow
def test_only_a_change_of_an_urgent_reading_sends_the_batch_also_across_a_restart(start, serve):
    server = serve()
    daemon = start(influx(server, batch="1h", urgent=["leak", "overheat", "frots"]), **ALARMED)
    assert "no reading is called 'frots'" in cli("check", "-c", daemon.path).stderr
    daemon.send(HEAT_TEMPLATE)
    for sequence, (flow, state) in enumerate(
        [(60, 0), (61, 0), (95, 0), (96, 0), (96, 1), (60, 0)], 1
    ):
        if sequence in (4, 6):
            daemon.stop()
            daemon.start()
        daemon.send(heat(sequence, sequence, flow, state))
        wait_for(lambda: is_sent_or_waits(daemon, server, sequence))  # noqa: B023
    assert [each.body.count(b"\n") for each in server.requests] == [3, 2, 1]


def is_sent_or_waits(daemon, server, sequence):
    """Tell whether the record has left, or has been judged and waits."""
    sent = server.taken.count(b"\n")
    output = daemon.output()
    is_waiting = output["nextBatch"] and sent + output["backlogRecords"] == sequence
    return (sent == sequence and is_through(daemon)) or is_waiting


@slow
def test_a_batch_that_fails_is_an_outage_and_a_refused_record_costs_only_itself(start, serve):
    server = serve(lambda _: 503)
    daemon = start(influx(server, batch="300ms"), **COUNTED)
    daemon.send(template(), *map(data, range(1, 40)))
    wait_for(lambda: len(server.requests) > 3)
    assert "is down: HTTP 503" in daemon.problems()
    assert {each.body.count(b"\n") for each in server.requests[1:]} == {1}
    server.answer = lambda body: 400 if b" n=7.0" in body else 204
    wait_for(lambda: is_through(daemon))
    assert set(server.numbers) == {*range(1, 40)} - {7} and "is down" not in daemon.problems()
    server.requests.clear()
    daemon.send(bulk(2000))
    wait_for(lambda: len(server.numbers) == 50)
    assert len(server.requests) == 1


@slow
def test_other_meters_open_no_connection_and_a_small_journal_loses_nothing(start, collector):
    daemon = start(
        {"url": collector, "batch": "1h", "only": "127.0.1.1"}, journal={"max_size": "100KiB"}
    )
    for meter in (2, 1):
        daemon.send(template(), meter=meter)
        assert not collector.streams
        for first in range(0, 50_000, 2500):
            daemon.send_numbers(first, first + 2500, meter)
            wait_for(lambda: daemon.output()["state"] == "waiting")
    assert len(collector.wait(40_000)) >= 40_000 and not daemon.output()["missedRecords"]


@slow
def test_a_resend_does_not_wait_and_ends_its_connection(start, serve):
    server = serve()
    daemon = start(influx(server, batch="1h", urgent="n"), history={}, **COUNTED)
    daemon.send(template(), data(1))
    wait_for(lambda: server.numbers and is_through(daemon))
    assert cli("resend", "-c", daemon.path, "--output", "out0").returncode == 0
    wait_for(lambda: is_through(daemon))
    assert server.numbers == [1, 1]


@slow
@pytest.mark.needs("influxd", "victoria-metrics", "mosquitto")
def test_real_peers_take_a_batch(start, postgres, tmp_path):
    influxdb, victoria, broker = InfluxDb(tmp_path), VictoriaMetrics(tmp_path), Broker(tmp_path)
    with influxdb.running(), victoria.running(), broker.running():
        influxdb.create()
        broker.subscribe()
        packed = {"format": "influx", "compression": "gzip"}
        outputs = [{"url": f"{each.url}/write?db=meters"} | packed for each in (influxdb, victoria)]
        outputs += [postgres.output, {"url": broker.url}]
        daemon = start(*(each | {"batch": "500ms"} for each in outputs), meters=[CELLAR])
        daemon.send(TELOSB, telosb(1, 23.5), telosb(2, 24))
        daemon.wait_received(3)
        wait_for(lambda: all(is_through(daemon, each) for each in range(4)))
        both = [("cellar", 23.5), ("cellar", 24)]
        assert influxdb.temperatures() == both == wait_for(victoria.temperatures)
        assert len(broker.collect(lambda got: len(got) == 2)) == 2
        assert postgres.count("readings WHERE reading = 'temperature'") == 2
        wait_for(lambda: not postgres.count("pg_stat_activity WHERE usename = 'gateway'"))
        assert daemon.problems() == ""


def test_the_octets_that_an_output_counts_are_those_that_its_peer_gets(
    start, tcp, udp_collector, serve
):
    collector, server = tcp(), serve()
    daemon = start(collector, udp_collector, influx(server, batch="200ms"), **COUNTED)
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    daemon.wait_delivered()
    for index, peer in enumerate((collector, udp_collector)):
        assert peer.wait(1) and daemon.output(index)["sentBytes"] == len(peer.octets)
    ((target, headers, body, *_),) = server.requests
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    assert daemon.output(2)["sentBytes"] == len(f"POST {target} HTTP/1.1\r\n{head}\r\n") + len(body)
    assert "B a month" in cli("status", "-c", daemon.path).stdout
