"""A peer's answer counts only if it is its protocol's acknowledgement."""

import contextlib
import gzip
import signal

import pytest

from tests.support.databases import InfluxDb
from tests.support.http import OPENER, PORTAL, numbers_in
from tests.support.messages import COUNTED, LARGE, data, large, template
from tests.support.mosquitto import Broker
from tests.support.tools import output_of, wait_for

pytestmark = pytest.mark.slow

QUEUE = "max_queued_messages 1000\n"
"""With no limit on its queue, Mosquitto 2.0.11 hangs up after each refusal."""
HTML = {"Content-Type": "text/html; charset=utf-8"}


def taken(server, answer):
    """Let the server answer so from now on, and return the list of the numbers that it is sent."""
    numbers = []
    server.answer = lambda body: numbers.extend(numbers_in(body)) or answer
    return numbers


@pytest.mark.parametrize(
    ("path", "keys", "answer"),
    [
        ("/write?db=m", {"format": "influx"}, PORTAL),
        ("/hook", {"format": "influx"}, (200, {}, b"\n<HTML><body>Log in</body>")),
        ("/api/v2/write", {"format": "influx"}, (200, {}, b'{"credit": 0}')),
        ("/write", {"format": "influx"}, (200, HTML | {"Refresh": "0; url=/pay"}, b"")),
        ("/hook", {"accept_pages": False}, (200, HTML, gzip.compress(PORTAL[2]))),
        ("/hook", {"accept_pages": False}, (200, {"Refresh": "0; url=/pay"}, b"")),
    ],
    ids=["page", "untyped", "json", "refresh", "compressed", "header"],
)
def test_records_wait_behind_a_captive_portal(start, serve, path, keys, answer):
    server = serve(lambda body: answer)
    daemon = start({"url": server.url + path} | keys, **COUNTED)
    daemon.send(template(), *map(data, range(20)))
    wait_for(lambda: len(server.requests) > 1)
    while len(server.requests) < 5:
        assert "a captive portal may hold the uplink" in daemon.problems()
    assert daemon.output()["backlogRecords"] == 20
    server.answer = lambda body: 204
    daemon.wait_delivered()
    assert sum(each.body.count(b"\n") for each in server.requests if each.status == 204) == 20


@pytest.mark.parametrize(
    ("keys", "answer"),
    [
        ({}, (200, {}, b"Thank you")),
        ({}, (200, HTML, b"Workflow was started")),
        ({}, PORTAL),
        ({"format": "influx"}, (200, {}, b'{"stored": true}')),
        ({"format": "influx", "accept_pages": True}, PORTAL),
    ],
    ids=["text", "text called HTML", "always a page", "influx", "influx with a page"],
)
def test_a_webhook_may_answer_as_it_likes(start, serve, keys, answer):
    server = serve(lambda body: answer)
    daemon = start({"url": f"{server.url}/hook"} | keys, **COUNTED)
    daemon.send(template())
    for number in (1, 2):
        daemon.send(data(number))
        daemon.wait_received(1 + number)
        daemon.wait_delivered()
    assert len(server.requests) == 2 and not daemon.problems()
    daemon.stop()
    assert len(daemon.log("answers with a web page")) == (answer is PORTAL and not keys)


def test_a_page_is_not_believed_from_a_webhook_that_has_answered_otherwise(start, serve):
    server = serve(lambda body: (200, {}, b"ok"))
    daemon = start(server)
    daemon.send(template(), data(1))
    wait_for(lambda: server.requests)
    server.answer = lambda body: PORTAL
    daemon.stop()
    daemon.start()
    daemon.send(data(2))
    wait_for(lambda: "the answer is a web page" in daemon.problems())
    numbers = taken(server, 200)
    daemon.wait_delivered()
    assert numbers == [2]


@pytest.mark.needs("influxd")
@pytest.mark.parametrize("run", [1, 2500], ids=["in turns", "in runs"])
def test_points_that_influxdb_drops_hold_up_no_others(start, tmp_path, run):
    elements = [
        {"id": number, "name": name, "type": "unsigned32", "unit": "count"}
        for number, name in ((1, "level"), (2, "state"))
    ]
    config = COUNTED | {"profiles": {"p": {"enterprise": 32473, "elements": elements}}}
    database = InfluxDb(tmp_path)
    with database.running():
        database.create()
        OPENER.open(url := f"{database.url}/write?db=meters", b"readings state=1i", 30).close()
    daemon = start({"url": url, "format": "influx", "reconnect_max": "100ms"}, **config)
    daemon.send(template())
    daemon.send(template([(32473, 2, 4)]), meter=2)
    order = [
        (meter, n) for at in range(0, 5000, run) for meter in (1, 2) for n in range(at, at + run)
    ]
    for count, (meter, number) in enumerate(order, 1):
        daemon.send(data(number), meter=meter)
        if count % 200 == 0:
            daemon.wait_received(count + 2)
    with database.running():
        daemon.wait_delivered()
        assert (
            database.query("SELECT count(level) FROM readings")["series"][0]["values"][0][1] == 5000
        )
    assert daemon.output()["skippedRecords"] == 5000
    assert "of 127.0.1.2: the database drops them" in daemon.problems()
    assert (tmp_path / "InfluxDb" / "requests").read_text().count("POST /write") < 400


@contextlib.contextmanager
def with_access_list(tmp_path, *topics, more=""):
    def allow(*topics):
        (tmp_path / "acl").write_text("".join(f"topic {each}\n" for each in topics))

    allow(*topics)
    broker = Broker(tmp_path, f"acl_file {tmp_path}/acl\n{QUEUE}{more}")
    with broker.running() as process:
        yield broker, lambda *topics: (allow(*topics), process.send_signal(signal.SIGHUP))


@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_announcements_that_the_access_list_refuses_are_named_and_made_up_for(start, tmp_path):
    with with_access_list(tmp_path, "tinyipfix/#") as (broker, allow):
        broker.subscribe()
        daemon = start({"url": broker, "home_assistant": True}, **COUNTED)
        daemon.send(template(), data(1))
        assert broker.collect(len)[0][1]["readings"]["n"]["value"] == 1
        problem = "output out0 cannot announce to Home Assistant: homeassistant/"
        wait_for(lambda: problem in daemon.problems() and "access list" in daemon.problems())
        allow("#")
        numbers = iter(range(2, 999))

        def is_announced():
            daemon.send(data(next(numbers)))
            topic = "homeassistant/sensor/+/+/config"
            command = f"mosquitto_sub -h 127.0.0.1 -p {broker.port} -t {topic} -C 1 -W 1 || true"
            return "unique_id" in output_of("sh", "-c", command)

        wait_for(is_announced)


@pytest.mark.needs("mosquitto", "mosquitto_sub")
@pytest.mark.parametrize(
    "more", ["", "max_topic_alias 0\nmax_inflight_messages 0\n"], ids=["", "bare"]
)
def test_records_that_the_access_list_refuses_wait(start, tmp_path, more):
    with with_access_list(tmp_path, "read #", more=more) as (broker, allow):
        broker.subscribe()
        daemon = start(broker.url)
        daemon.send(template(), *map(data, range(20)))
        wait_for(lambda: "refuses a message: Not authorized" in daemon.problems())
        assert (daemon.output()["backlogRecords"], daemon.output()["skippedRecords"]) == (20, 0)
        allow("#")
        daemon.wait_delivered()
        daemon.send(data(99))
        assert set(broker.numbers(99)) == {*range(20), 99}


@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_a_message_past_mosquittos_size_limit_is_skipped_on_the_same_connection(start, tmp_path):
    with (broker := Broker(tmp_path, QUEUE + "message_size_limit 400\n")).running():
        broker.subscribe()
        daemon = start({"url": broker, "reconnect": "1h"})
        daemon.send(template(), LARGE, data(1), large(2), data(3))
        wait_for(lambda: daemon.output()["skippedRecords"] == 1)
        assert set(broker.numbers(3)) == {1, 3} and "Packet too large" in daemon.problems()
