"""The retranslator as the data source of DTP/DIA's identification procedure."""

import ssl

import pytest
import trustme
from pydantic import ValidationError

from mediator.model.state import Entry
from mediator.outputs.parcel import Parcel
from mediator.outputs.settings import OutputSettings
from tests.listeners.test_asking import (
    accept,
    is_silent,
    reading,
    readings,
    request,
    serve,
    sources,
)
from tests.support.core import Core
from tests.support.messages import dtpdia, hexadecimal
from tests.support.meters import who
from tests.support.tools import free_port, wait_for

OFFER = hexadecimal("4954 20 ffffff f3 00 00000000")


class Retranslator:
    """An encoder with one reading of each of the sources 1/2/1 to 1/2/13."""

    def __init__(self, **options):
        self.core = Core(protocol="dtpdia").send(*(reading(0, n) for n in range(1, 14)))
        self.encoder, self.left_out, self.skipped = self.core.session("dtpdia", **options), [], []
        self.encoder.context.leave_out = lambda meter, *_: self.left_out.append(meter.key)
        self.encoder.context.skip = lambda meter, *_: self.skipped.append(meter.key)
        self.encoder.greet(greeting := Parcel([]), 100)
        self.greeting = greeting.packets

    def sends(self, now):
        parcel = Parcel([])
        for entry in self.core.entries:
            self.encoder.encode(entry, parcel, 0, now)
        return [packet[5] for packet in parcel.packets]


ALL = list(range(1, 14))


@pytest.mark.parametrize("options", [{}, {"offer": True, "lossy": True}])
def test_by_default_and_over_udp_nothing_is_offered_and_requests_change_nothing(options):
    each = Retranslator(**options)
    each.encoder.heard(request(3), 100)
    assert (each.greeting, each.encoder.ready_at, each.sends(200)) == ([], 0, ALL)


def test_an_answer_in_pieces_is_waited_for_and_later_requests_add_to_it():
    each = Retranslator(offer=True)
    assert (each.greeting, each.encoder.ready_at) == ([OFFER], 103)
    for octet in b"noise" + request(*range(1, 12)):
        each.encoder.heard(bytes([octet]), 100)
    each.encoder.heard(request(13), 100.125)
    assert (each.encoder.ready_at, each.sends(101)) == (100.375, [*range(1, 12), 13])
    assert (each.left_out, each.skipped) == (["10.0.0.1#1/2/12"], [])
    each.encoder.heard(request(12), 102)
    assert each.sends(102) == ALL


def test_a_late_answer_narrows_the_sources_only_once_it_is_whole():
    each = Retranslator(offer=True)
    each.encoder.heard(request(3), 110)
    assert each.sends(110.1) == ALL
    each.encoder.heard(request(4), 110.2)
    assert each.sends(111) == [3, 4]


def test_an_answer_that_never_ends_holds_nothing_up():
    each = Retranslator(offer=True, offer_timeout=1)
    for number in range(20, 60):
        each.encoder.heard(request(number), 98 + number / 10)
    assert (each.encoder.ready_at, each.sends(104)) == (101.25, ALL)


@pytest.mark.parametrize(
    "octets",
    [
        request(3)[:-1] + b"\0",
        request(),
        dtpdia(15, bytes(8), (0, 0, 0)),
        dtpdia(15, bytes(4) + b"\0\1\2\3"),
        dtpdia(1, bytes(4) + b"\0\1\2\3", (0, 0, 0)),
        OFFER,
    ],
)
def test_what_is_no_request_or_names_no_source_changes_nothing(octets):
    each = Retranslator(offer=True)
    each.encoder.heard(octets, 100)
    assert (each.encoder.ready_at, each.sends(200)) == (103, ALL)


def test_a_little_endian_request_with_a_timestamp_lists_its_identifiers_in_the_same_order():
    each = Retranslator(offer=True)
    each.encoder.heard(dtpdia(15, bytes(4) + b"\0\1\2\3", (0, 0, 0), 0x020100, little=True), 100)
    assert each.sends(101) == [3]


def test_a_request_that_lets_nothing_through_is_a_loss_after_a_minute():
    each = Retranslator(offer=True)
    each.encoder.heard(request(99), 100)
    assert (each.sends(101), len(each.left_out), each.skipped) == ([], 13, [])
    assert (each.sends(161), len(each.left_out), len(each.skipped)) == ([], 13, 13)


def test_a_mote_is_no_dtpdia_source():
    each = Retranslator()
    of_mote = each.core.data_sets[0]._replace(meter=who("fd00::a#11"))
    each.core.entries = [Entry(0, 1, 0, 0, [of_mote])]
    assert (each.sends(0), each.skipped) == ([], ["fd00::a#11"])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"url": "udp://a.test", "offer": True}, "forbids this over udp"),
        ({"offer_timeout": "1s"}, "needs offer: true"),
        ({"format": "json", "offer": True}, "only to dtpdia outputs"),
    ],
)
def test_a_senseless_offer_is_refused(keys, expected):
    with pytest.raises(ValidationError, match=expected):
        OutputSettings(**{"name": "a", "url": "tcp://a.test", "format": "dtpdia"} | keys)


def receive(sock, expected):
    octets = b""
    while len(octets) < len(expected) and (more := sock.recv(len(expected) - len(octets))):
        octets += more
    assert octets == expected


def retranslator(start, url, **keys):
    return start({"url": url, "format": "dtpdia"} | keys, listener={"protocol": "dtpdia"})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_readings_wait_for_the_answer_through_a_hang_up_and_a_restart(start, tmp_path, scheme):
    ca, port, context = trustme.CA(), free_port(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").configure_cert(context)
    keys = {"tls": {"ca": str(tmp_path / "ca.pem")}} if scheme == "tls" else {}

    def offered():
        sock = accept(server)
        sock = context.wrap_socket(sock, server_side=True) if keys else sock
        receive(sock, OFFER)
        return sock

    with serve(port) as server:
        url = f"{scheme}://127.0.0.1:{port}"
        daemon = retranslator(start, url, offer=True, offer_timeout="10m", **keys)
        with offered() as collector:
            daemon.send(reading(1), reading(2, 4), reading(3))
            daemon.wait_stored(3)
            assert is_silent(collector, 0.5)
        with offered():
            daemon.stop()
        daemon.start()
        with offered() as collector:
            collector.sendall(request(3))
            receive(collector, reading(1) + reading(3))
            collector.sendall(request(4))
            assert is_silent(collector, 0.5)
            daemon.send(reading(4, 5), reading(5, 4))
            receive(collector, reading(5, 4))
            daemon.wait_delivered()
            assert (daemon.output()["skippedRecords"], daemon.problems()) == (2, "")
        with offered() as collector:  # which has cleared the requests
            collector.sendall(request(5))
            daemon.send(reading(6), reading(7, 5))
            receive(collector, reading(7, 5))
    skipped = daemon.log("records skipped")[0]
    assert (skipped["meter"], "not requested" in skipped["cause"]) == ("127.0.1.1#1/2/4", True)


@pytest.mark.slow
def test_a_collector_that_never_answers_gets_every_reading(start, collector):
    daemon = retranslator(start, collector, offer=True)
    daemon.send(*(packets := [reading(n, n) for n in range(1, 30)]))
    wait_for(lambda: collector.octets == OFFER + b"".join(packets))
    assert len(daemon.log("is not answered")) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offer", "named", "expected"),
    [(False, [3], ALL), (True, [], ALL), (True, [3, 13], [3, 13]), (True, ALL[1:], ALL[1:])],
)
def test_a_second_daemon_chooses_its_sources_only_if_they_are_offered(
    start, collector, offer, named, expected
):
    listener = {"url": f"tcp://127.0.0.1:{free_port()}", "protocol": "dtpdia"}
    meters = sources("127.0.0.1", *named)
    start({"url": collector, "format": "json"}, listener=listener, meters=meters)
    first = retranslator(start, listener["url"], offer=offer)
    if not offer:
        wait_for(lambda: first.log("Device Requests are ignored"))
    first.send(*(reading(n, n) for n in ALL))
    assert readings(collector, len(expected)) == [(f"127.0.0.1#1/2/{n}", n) for n in expected]
    assert first.output()["skippedRecords"] == len(ALL) - len(expected)


@pytest.mark.slow
def test_two_instruments_with_one_identifier_are_pointed_out_once(start, udp_collector):
    daemon = start({"url": udp_collector, "format": "dtpdia"}, listener={"protocol": "dtpdia"})
    for count, meter in enumerate((1, 2, 1, 2, 1), 1):
        daemon.send(reading(count, 1), meter=meter)
        daemon.wait_received(count)
        daemon.wait_delivered()
        assert ("has this identifier too" in daemon.problems()) == (count > 2)
    assert len(daemon.log("the collector will misread records")) == 1
