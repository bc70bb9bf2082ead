import base64
import json
import ssl
import threading
from itertools import pairwise

import pytest
import trustme

from tests.support.http import numbers_in
from tests.support.messages import CELLAR, LARGE, TELOSB, bulk, data, large, telosb, template
from tests.support.tools import cli, wait_for

slow = pytest.mark.slow


def with_backlog(start, server, count, answer):
    """The records wait behind a server that is busy, and then meet this answer."""
    server.answer = lambda body: 503
    daemon = start(server)
    daemon.send(template())
    daemon.wait_received(1)
    daemon.send_numbers(0, count)
    server.answer = answer
    return daemon


def test_a_backlog_leaves_in_batches_once_and_in_order(start, serve):
    server = serve()
    daemon = with_backlog(start, server, 3000, lambda body: 200)
    daemon.wait_delivered()
    assert server.numbers == list(range(3000))
    taken = [each for each in server.requests if each.status == 200]
    assert len(taken) < 100 and taken[0].headers["Content-Type"] == "application/x-ndjson"


@slow
def test_the_target_goes_as_written_and_each_csv_body_has_its_header(start, serve):
    server, target = serve(), "/a%2Fb/c?db=x%26y&flag&q=a+b&org=me@example.org"
    daemon = start({"url": server.url + target, "format": "csv"}, meters=[CELLAR])
    for number in (1, 2):
        daemon.send(TELOSB, telosb(number, 23.5))
        wait_for(lambda number=number: len(server.requests) == number)
    for request in server.requests:
        header, first, _ = request.body.decode().splitlines()
        assert (request.target, header) == (target, "time,meter,address,reading,value,unit,id")
        assert ",cellar,127.0.1.1,temperature,23.5,Cel," in first


@slow
@pytest.mark.parametrize(
    ("status", "words"),
    [(401, "check the token"), (403, "may do"), (404, "URL's path"), (408, ""), (500, "")],
)
def test_nothing_is_skipped_while_the_server_is_in_trouble(start, serve, status, words):
    server = serve(lambda body: status)
    daemon = start(server)
    daemon.send(template(), bulk(0))
    wait_for(lambda: len(server.requests) >= 5)
    wait_for(lambda: f"output out0 is down: HTTP {status}" in daemon.problems())
    assert words in daemon.log("connection ended")[0]["cause"]
    server.answer = lambda body: 204
    daemon.wait_delivered()
    assert (server.numbers, daemon.output()["skippedRecords"]) == (list(range(50)), 0)


@slow
@pytest.mark.parametrize(
    "headers",
    [
        {"Retry-After": "2"},
        {"Retry-After": "Thu, 01 Jan 2015 00:00:02 GMT", "Date": "Thu, 01 Jan 2015 00:00:00 GMT"},
    ],
    ids=["seconds", "date"],
)
def test_retry_after_is_heeded(start, serve, headers):
    server = serve(lambda body: 204 if server.requests else (429, headers, b""))
    start(server).send(template(), data(1))
    wait_for(lambda: server.numbers)
    assert server.requests[1].time - server.requests[0].time >= 2


@slow
def test_a_413_halves_the_batch_and_costs_only_a_record_that_is_too_large_alone(start, serve):
    server = serve()
    daemon = with_backlog(start, server, 1000, lambda body: 413 if len(body) > 2000 else 204)
    daemon.wait_delivered()
    assert server.numbers == list(range(1000))
    assert len([each for each in server.requests if each.status == 413]) < 10
    server.answer = lambda body: 413 if len(body) > 400 else 204
    daemon.send(LARGE, large(1), meter=2)
    daemon.send(data(1000))
    wait_for(lambda: daemon.output()["skippedRecords"] == 1 and 1000 in server.numbers)


@slow
@pytest.mark.parametrize(
    "bad",
    [{0}, {777}, {999}, {500, 501, 920}, set(range(200))],
    ids=lambda bad: f"{len(bad)}-from-{min(bad)}",
)
def test_only_the_records_behind_a_400_are_skipped(start, serve, bad):
    def answer(body):
        return (400, {}, b"bad %d" % min(found)) if (found := bad & set(numbers_in(body))) else 204

    server = serve()
    daemon = with_backlog(start, server, 1000, answer)
    daemon.wait_delivered()
    assert set(server.numbers) == set(range(1000)) - bad
    assert daemon.output()["skippedRecords"] == len(bad)
    assert len(server.numbers) <= 1000 + 3 * len(bad)
    (line,) = daemon.log("records skipped")
    assert f"HTTP 400 Bad Request: bad {min(bad)}" in line["cause"] and line["meter"] == "127.0.1.1"
    assert len(daemon.log()) < 30


@slow
def test_a_meter_whose_every_record_is_refused_does_not_hold_up_the_others(start, serve):
    server = serve(lambda body: 503)
    daemon = start({"url": server, "reconnect": "2s"})
    daemon.send(template())
    daemon.send(template(), meter=2)
    for number in range(100):
        daemon.send(data(number))
        daemon.send(data(1000 + number), meter=2)
    daemon.wait_received(202)
    server.answer = lambda body: 400 if b"127.0.1.2" in body else 204
    daemon.wait_delivered()
    assert set(server.numbers) == set(range(100)) and daemon.output()["skippedRecords"] == 100
    times = [each.time for each in server.requests if each.status != 503]
    assert sum(later - earlier > 1.5 for earlier, later in pairwise(times)) < 10


@slow
def test_a_server_that_refuses_everything_makes_us_skip_nothing(start, serve):
    server = serve(lambda body: (400, {}, b"database is required"))
    daemon = start({"url": server, "format": "influx"}, meters=[CELLAR])
    daemon.send(TELOSB, telosb(1, 20), telosb(2, 21))
    daemon.send(template(), data(1), meter=2)  # it has no readings, so it can prove nothing
    wait_for(lambda: len(server.requests) > 30)
    wait_for(lambda: "HTTP 400 Bad Request: database is required" in daemon.problems())
    server.answer = lambda body: 204
    daemon.wait_delivered()
    assert b"temperature=20.0" in server.taken and b"temperature=21.0" in server.taken
    assert daemon.output()["skippedRecords"] == 1


@slow
def test_a_redirect_is_named_and_not_followed(start, serve):
    elsewhere = serve()
    server = serve(lambda body: (307, {"Location": f"{elsewhere.url}/new?key=1"}, b""))
    daemon = start({"url": server, "token_env": "TOKEN"}, environment={"TOKEN": "s3cret"})
    daemon.send(template(), data(1))
    wait_for(lambda: f"it redirects to {elsewhere.url}/new, which" in daemon.problems())
    assert (elsewhere.requests, daemon.output()["backlogRecords"]) == ([], 1)


@slow
@pytest.mark.parametrize(
    ("path", "keys", "authorization"),
    [
        ("/in", {"token_file": "../secret"}, "Bearer s3cret"),
        ("/api/v2/write", {"token_env": "SECRET"}, "Token s3cret"),
        ("/in", {"token_env": "SECRET", "token_scheme": "Splunk"}, "Splunk s3cret"),
        (
            "/in",
            {"username": "gw", "password_file": "../secret"},
            "Basic " + base64.b64encode(b"gw:s3cret").decode(),
        ),
        ("/write?db=a&u=gw&p=s3cret", {}, None),
    ],
    ids=["bearer", "influx", "scheme", "basic", "query"],
)
def test_a_secret_is_sent_over_tls_and_never_shown(
    start, serve, tmp_path, path, keys, authorization
):
    ca, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("db.example").configure_cert(tls)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "secret").write_text("s3cret\r\n")
    server = serve(lambda body: (401, {}, b"s3cret is\nwrong\x1b"), tls)
    output = {"url": server.url + path, "tls": {"ca": "../ca.pem"}} | keys
    daemon = start(output, environment={"SECRET": "s3cret"})
    daemon.send(template(), data(1))
    wait_for(lambda: "check tls.ca" in daemon.problems())
    assert server.requests == []
    daemon.config["outputs"][0]["tls"]["server_name"] = "db.example"
    daemon.reload()
    wait_for(lambda: "*** is wrong\\x1b" in daemon.problems())
    assert server.requests[0].headers.get("Authorization") == authorization
    checked = cli("check", "--config", daemon.path)
    shown = daemon.log_text() + json.dumps(daemon.status()) + checked.stdout + checked.stderr
    assert "s3cret" not in shown


@slow
def test_a_secret_is_not_shown_however_the_server_escapes_it(start, serve):
    echoes = rb"to/k+n= to\/k+n\u003d to%2Fk%2Bn%3D to&#x2F;k&#43;n= hunter2"
    server = serve(lambda body: (401, {}, echoes))
    output = {"url": f"{server.url}/write?db=m;p=hunter2", "token_env": "SECRET"}
    daemon = start(output, environment={"SECRET": "to/k+n="})
    daemon.send(template(), data(1))
    wait_for(lambda: "Unauthorized: *** *** *** *** ***; check" in daemon.problems())
    assert "hunter2" not in daemon.log_text() + json.dumps(daemon.status())


@slow
@pytest.mark.parametrize(
    "headers",
    [{"Set-Cookie": "x" * 20_000}, {"Content-Length": 5}, {"Content-Length": None}],
    ids=["a long header", "a body that never comes", "no length"],
)
def test_a_2xx_delivers_whatever_follows_the_status(start, serve, headers):
    server = serve(lambda body: (200, headers, b""))
    daemon = start(server)
    daemon.send(template())
    for number in (1, 2):
        daemon.send(data(number))
        daemon.wait_received(1 + number)
        daemon.wait_delivered()
    assert server.numbers == [1, 2]


@slow
def test_a_server_that_hangs_holds_up_neither_health_nor_a_stop(start, serve):
    released = threading.Event()
    server = serve(lambda body: 204 if released.is_set() else released.wait(120) and 503)
    # With a reconnect below the timeout, the output would be down too briefly to be seen.
    daemon = start({"url": server, "timeout": "1s", "reconnect": "3s"}, shutdown_timeout="1s")
    daemon.send(template(), data(1))
    wait_for(lambda: "no answer within 1 s" in daemon.problems())
    daemon.stop()
    released.set()
    daemon.start()
    wait_for(lambda: 1 in server.numbers)


@slow
def test_a_backlog_gets_through_an_uplink_that_is_too_slow_for_a_large_body(start, serve):
    def answer(body):
        return threading.Event().wait(2) or 503 if len(body) > 20_000 else 204

    server = serve(lambda body: 503)
    daemon = start({"url": server, "timeout": "1s"})
    daemon.send(template())
    daemon.wait_received(1)
    daemon.send_numbers(0, 300)
    server.answer = answer
    daemon.wait_delivered()
    assert set(server.numbers) == set(range(300))
