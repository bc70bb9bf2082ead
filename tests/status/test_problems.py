"""What the real daemon says of a meter in trouble."""

import struct

import pytest

from mediator.trouble import health, of_meters
from mediator.trouble.reporter import Occurrence
from tests.support.admin import answer, get, names, with_admin
from tests.support.messages import data, template
from tests.support.meters import who
from tests.support.posting import Sender, start_http
from tests.support.tools import cli, wait_for

JUNK = b"\x08\xff\0\0"
PROFILE = {
    "enterprise": 32473,
    "elements": [
        {"id": 1, "name": "flow", "type": "unsigned8", "failure": 255, "range": [0, 150]},
        {"id": 2, "name": "level", "type": "float32"},
    ],
}


def item(number, **more):
    return {"match": f"127.0.1.{number}", "name": f"flat-{number}", **more}


def meter(daemon, number):
    return answer(daemon, f"/api/meter?key=127.0.1.{number}")


@pytest.mark.parametrize("listener", [{}, {"identify_by": "address_and_port"}])
def test_a_configured_meter_whose_messages_are_all_dropped_is_heard(start, collector, listener):
    daemon = with_admin(start, collector, meters=[item(1), item(2)], listener=listener)
    daemon.send(*[JUNK] * 50)
    daemon.send(JUNK, meter=3)
    daemon.wait_received(51)
    heard, unheard = meter(daemon, 1), meter(daemon, 2)
    assert (heard["state"], unheard["state"]) == ("dropped", "never_heard")
    assert heard["silentSeconds"] < 600 and unheard["lastHeard"] is None
    (problem,) = heard["problems"]
    assert (problem["reason"], problem["count"], heard["problemCount"]) == ("wrong_length", 50, 50)
    assert "only 4 octets arrived" in heard["advice"]["meaning"]
    assert "tcpdump -ni any host 127.0.1.2" in unheard["advice"]["steps"][-1]
    assert names(daemon, "") == ["flat-1", "flat-2"]
    assert names(daemon, "problem=dropped") == names(daemon, "state=dropped") == ["flat-1"]
    assert 'tinyipfix_meters{state="dropped"} 1.0' in get(daemon, "/metrics")[1]
    assert "messages dropped" in cli("meters", "-c", daemon.path).stdout
    wait_for(lambda: meter(daemon, 1)["silentSeconds"] > 0.01)
    daemon.send(template())
    wait_for(lambda: daemon.status()["meters"]["ok"] == 1)
    assert names(daemon, "state=dropped") == []


@pytest.mark.parametrize(
    ("protocol", "whom", "junk"),
    [
        ("senml", {"match": "senml:barn"}, b'[{"bn":"barn:","n":"t","v":"warm"}]'),
        ("senml", {"match": "senml:urn:a/b"}, b'[{"bn": "urn:a\\/b/", "n": "t", "v'),
        ("senml", {"match": "senml:barn"}, b"\x81\xa3\x21\x65barn:\x00\x61t\x02\x61x"),
        (
            "dtpdia",
            {"match": "127.0.1.1", "source": "1/2/3"},
            bytes.fromhex("4954000102031400000000d72da5e500"),
        ),
        ("tinyipfix", {"match": "127.0.1.1", "source": "7"}, JUNK),
    ],
    ids=["SenML", "JSON cut short", "CBOR", "an instrument", "a mote"],
)
def test_so_is_one_that_is_known_by_more_than_its_address(start, collector, protocol, whom, junk):
    meters = [whom | {"name": "barn"}]
    if protocol == "tinyipfix":
        meters.append({"match": "127.0.1.1", "name": "relay", "split_by": "32473/1"})
    daemon = with_admin(start, collector, meters=meters, listener={"protocol": protocol})
    daemon.send(junk)
    daemon.wait_received(1)
    assert "barn" in names(daemon, "q=all+dropped&problem=dropped")
    assert "dropped or refused" in daemon.problems()


def test_a_pack_that_is_posted_counts_against_the_device_that_it_names(start, collector):
    meters = [{"match": "senml:barn"}]
    daemon = start_http(start, collector, listener={"protocol": "senml"}, meters=meters)
    assert Sender(daemon.port).post(b'[{"bn":"barn:","n":"t","v":"warm"}]').status == 400
    assert daemon.status()["meters"]["dropped"] == 1


def test_a_meter_that_has_gone_over_to_junk_is_neither_ok_nor_quiet(start, collector):
    daemon = with_admin(start, collector, meters=[item(1, quiet_after="1s"), item(2)])
    for number in (1, 2):
        daemon.send(template(), data(1), JUNK, meter=number)

    def state_after_more():
        daemon.send(template([]))
        return meter(daemon, 1)["state"]

    wait_for(lambda: state_after_more() == "dropped")
    assert meter(daemon, 2)["state"] == "ok"
    wait_for(lambda: meter(daemon, 1)["state"] == "quiet")
    assert "silent for more than 1 s" in meter(daemon, 1)["advice"]["meaning"]
    cli("meters", "forget", "flat-1", "-c", daemon.path)
    assert meter(daemon, 1)["state"] == "never_heard"


def test_a_meters_page_counts_what_the_log_has_muted(start, collector):
    daemon = with_admin(start, collector)
    for number in range(1, 61):
        daemon.send(template(), JUNK, JUNK, b"x", meter=number)
        daemon.wait_received(4 * number)
    assert "127.0.1.60" not in {each["meter"] for each in daemon.log("message dropped")}
    counts = [(each["reason"], each["count"]) for each in meter(daemon, 60)["problems"]]
    assert counts == [("short_message", 1), ("wrong_length", 2)]


def test_a_sensors_failures_are_counted_after_they_have_left_the_plot(start, collector):
    daemon = with_admin(
        start, collector, profiles={"tank": PROFILE}, meters=[item(1, profile="tank")]
    )
    values = [(255, 1), (200, 1), (255, float("nan")), *[(20, 1)] * 60]
    daemon.send(template([(32473, 1, 1), (32473, 2, 4)]))
    daemon.send(*(data(n, struct.pack("!Bf", *each)) for n, each in enumerate(values, 1)))
    daemon.wait_received(64)
    found = {each["event"]: (each["count"], each["cause"]) for each in meter(daemon, 1)["problems"]}
    assert found == {
        "flow has no value": (3, "it sent 255, by which the sensor says that it has failed"),
        "level has no value": (1, "it sent NaN, which is no number"),
    }
    assert daemon.status()["status"] == "ok"


def test_an_output_that_is_down_says_when_it_tries_again(start, collector, tcp):
    daemon = start(collector, {"url": tcp(listening=False), "reconnect": "20m"})
    wait_for(lambda: daemon.output(1)["nextAttemptSeconds"])
    assert 600 < daemon.output(1)["nextAttemptSeconds"] <= 1200
    wait_for(lambda: daemon.output(0)["nextAttemptSeconds"] is None)
    assert "out1 tries again in " in cli("status", "-c", daemon.path).stdout


def test_strangers_junk_does_not_push_out_a_meters_problems():
    def note(key, is_harmless):
        of_meters.note(Occurrence(who(key), "message dropped", "noise", "", 1, is_harmless))

    try:
        note("192.0.2.1", False)
        for number in range(20_000):
            note(f"fd00::{number:x}", True)
        note("192.0.2.2", False)
        assert len(of_meters.meters) == 5000
        assert all(of_meters.of(who(each)) for each in ("192.0.2.1", "192.0.2.2"))
    finally:
        for each in list(of_meters.meters):
            of_meters.forget(each)


@pytest.mark.parametrize(
    ("subject", "said"),
    [
        ("records were missed by output a", "1 record was missed by output a"),
        ("records wait for the removed output a", "1 record waits for the removed output a"),
        ("packets to udp://a did not arrive", "1 packet to udp://a did not arrive"),
        ("dropped or refused for noise", "1 dropped or refused for noise"),
    ],
)
def test_health_speaks_of_one_thing_in_the_singular(monkeypatch, subject, said):
    monkeypatch.setattr(health, "_incidents", {})
    health.note(subject, "why", 1)
    assert health.recent()[0].startswith(f"{said}: why")
