"""Sessions whose meters change ports, on a server without sockets and with the real OpenSSL."""

import random
import struct
from unittest import mock

import pytest

from mediator.core.limits import Limits
from mediator.dtls import records, search, suites
from mediator.dtls.connection import ClientConnection, ServerConnection
from mediator.dtls.context import PSK_SUITES, Context
from mediator.dtls.openssl import lib
from mediator.dtls.server import Server
from mediator.dtls.trust import Files, Trust
from tests.support.dtls import key_of

NAT, ELSEWHERE = "10.0.0.1", "10.0.0.2"
CBC = "PSK-AES128-CBC-SHA256"
KEYS = {str(number).encode(): key_of(str(number)) for number in range(500)}


def junk(sequence, size=40, kind=23):
    return struct.pack("!BHHHIH", kind, 0xFEFD, 1, 0, sequence, size) + bytes(size)


class Site:
    """A server, its owner, and the network between it and its meters."""

    def __init__(self, suite=PSK_SUITES, by_peer=False, **limits):
        self.reasons, self.causes, self.sent, self._by_peer = [], [], [], by_peer
        self.server = Server(Trust(KEYS), Limits(**limits), self, suite.split(":"))
        self._context = Context(suite, Files(), is_server=False)

    def reject(self, _peer, _name, reason, cause):
        self.reasons.append(reason)
        self.causes.append(cause)

    refuse = reject

    def welcome(self, session):
        return session.peer if self._by_peer else (session.credential.name.decode(), 0)

    def receive(self, port, datagram, address=NAT):
        return self.server.receive((address, port), datagram, lambda d: self.sent.append((port, d)))

    def meter(self, name, port, address=NAT, flights=3, prepare=None):
        made = ClientConnection(self._context, 512)
        made.use_key(str(name).encode(), key_of(str(name)))
        if prepare:
            prepare(made)
        made.flights = []
        made.shake()
        for _ in range(flights):
            self.server.handshakes._credit = 1  # Its share of the time is not under test.
            for datagram in made.datagrams():
                made.flights.append(datagram)
                self.receive(port, datagram, address)
            for each in records.split(b"".join(datagram for _, datagram in self.sent)):
                made.shake(each)
            self.sent.clear()
        return made

    def report(self, meter, port, address=NAT, content=b"reading"):
        """Return the session that has read it, if any."""
        received = self.receive(port, seal(meter, content), address)
        assert [got for _, got in received] in ([], [content])
        return received[0][0] if received else None

    def answered_at(self, session):
        self.sent.clear()
        self.server.answer(session, b"answer")
        return [port for port, _ in self.sent]


def seal(meter, content=b"reading"):
    meter.write(content)
    return b"".join(meter.datagrams())


@pytest.fixture(autouse=True)
def clock():
    """No ration fills up unless a test moves this on."""
    with mock.patch.object(search, "time") as time:
        time.monotonic.return_value = 0
        yield time.monotonic


@pytest.fixture
def offers():
    read = ServerConnection.read
    with mock.patch.object(ServerConnection, "read", autospec=True, side_effect=read) as spy:
        yield spy


@pytest.mark.parametrize("suite", [PSK_SUITES, CBC])
def test_meters_that_swap_ports_keep_their_names_and_get_their_own_answers(suite):
    site = Site(suite)
    one, two = site.meter(1, 1001), site.meter(2, 1002)
    for first, second in [(1002, 1001), (1001, 1002), (1003, 1001), (1001, 1003)]:
        of_one, of_two = site.report(one, first), site.report(two, second)
        assert (of_one.sender, of_two.sender) == (("1", 0), ("2", 0))
        assert (site.answered_at(of_one), site.answered_at(of_two)) == ([first], [second])
        assert two.read(*records.split(site.sent[0][1])) == b"answer"
    assert not site.reasons and len(site.server.sessions) == 2


@pytest.mark.parametrize("flights", [2, 3], ids=["stalled", "complete"])
def test_a_sleeper_outlives_another_meters_handshake_from_its_port(flights):
    site = Site()
    session = site.report(sleeper := site.meter(1, 1001), 1001)
    site.meter(2, 1001, flights=flights)
    assert site.answered_at(session) == ([] if flights == 3 else [1001])
    assert site.report(sleeper, 1002) is site.report(sleeper, 1001) is session
    assert not site.reasons


def test_a_meter_that_reboots_at_its_new_port_leaves_no_session_behind():
    site = Site()
    site.report(site.meter(1, 1001), 1002)
    assert site.report(site.meter(1, 1002), 1002) and len(site.server.sessions) == 1


def test_a_replay_from_another_port_moves_nothing_and_is_no_loss():
    site = Site()
    meter, _ = site.meter(1, 1001), site.meter(2, 1002)
    old = [seal(meter) for _ in range(3)]
    ((session, _),) = [site.receive(1001, each) for each in old][-1]
    for port in (1001, 1002, 1003):
        assert not any(site.receive(port, each) for each in old)
    assert site.reasons == ["replay"] * 9 and site.answered_at(session) == [1001]
    assert len(site.server.sessions) == 2


def test_a_record_that_was_held_up_is_read_but_does_not_take_the_session_back():
    site = Site()
    late = seal(meter := site.meter(1, 1001), b"late")
    session = site.report(meter, 1002)
    assert site.receive(1001, late) == [(session, b"late")] and site.answered_at(session) == [1002]


def test_a_replay_of_the_handshake_from_the_port_that_was_left_starts_nothing():
    site = Site()
    site.report(meter := site.meter(1, 1001), 1002)
    for datagram in meter.flights:
        site.receive(1001, datagram)
    assert not site.server.handshakes.pending and "wrong_key" not in site.reasons
    assert site.report(meter, 1002)


def test_a_meter_is_found_after_many_lost_records_and_may_close_from_a_new_port():
    site = Site()
    meter = site.meter(1, 1001)
    for _ in range(200):
        seal(meter)
    assert len(site.receive(1002, seal(meter) + seal(meter))) == 2
    meter.close()
    site.receive(1003, *meter.datagrams())
    assert not site.server.sessions and not site.reasons and not site.sent


def test_a_meter_that_is_known_by_its_port_keeps_that_name_until_another_takes_it():
    site = Site(by_peer=True)
    one, two = site.meter(1, 1001), site.meter(2, 1002)
    assert site.report(one, 1002).sender == (NAT, 1001)
    assert site.report(two, 1001).sender == (NAT, 1002)
    assert site.report(site.meter(3, 1001), 1001).sender == (NAT, 1001)
    assert site.report(two, 1004).sender == (NAT, 1002)
    assert not site.report(one, 1005) and not site.report(one, 1006)
    assert site.reasons[-1] == "session_lost"


def test_a_session_that_has_no_port_can_be_revoked_without_blaming_the_ports_new_user():
    site = Site()
    one, two = site.meter(1, 1001), site.meter(2, 1001)
    site.server.configure(Trust({b"2": KEYS[b"2"]}), Limits())
    assert site.reasons == ["revoked"] and not site.sent
    assert not site.report(one, 1002) and site.report(two, 1001)


@pytest.mark.parametrize(
    "peers",
    [
        [(ELSEWHERE, 1001), (ELSEWHERE, 1001)],
        [(ELSEWHERE, 1), (ELSEWHERE, 2)],
        [(ELSEWHERE, 1), ("10.0.0.3", 2)],
        [("10.0.0.9", 1001), ("10.0.0.9", 1001)],
    ],
    ids=["once", "new ports", "new addresses", "another's peer"],
)
def test_a_meter_at_a_new_address_is_reported_from_its_second_record(peers):
    site = Site()
    meter, other = site.meter(1, 1001), site.meter(2, 1001, "10.0.0.9")
    for _ in range(5):
        site.report(other, 1001, "10.0.0.9")
    assert not any(site.report(meter, port, address) for address, port in peers)
    assert site.reasons[0] != "session_lost" == site.reasons[1]
    assert site.report(other, 1001, "10.0.0.9") and site.report(meter, 1002)


def test_junk_is_not_taken_for_a_lost_meter():
    site, noise = Site(), random.Random(1)
    site.meter(1, 1001)
    for port in range(2000, 2500):
        site.receive(port, junk(1))  # This has the number that the session expects.
        site.receive(port, junk(noise.getrandbits(32)), ELSEWHERE)
    assert set(site.reasons) == {"no_session"}


def test_500_meters_at_one_address_may_all_wake_at_new_ports_at_once():
    site, noise = Site(), random.Random(1)
    meters = [(str(number), site.meter(number, 1000 + number)) for number in range(500)]
    noise.shuffle(meters)
    for port, (name, meter) in enumerate(meters, 1000):
        assert site.report(meter, port).sender == (name, 0)
    assert not site.reasons


def test_junk_causes_bounded_work_and_spares_other_addresses(clock, offers):
    site = Site()
    crowd = [site.meter(number, 1000 + number) for number in range(50)]
    others = [site.meter(number, 1000 + number, ELSEWHERE) for number in range(50, 100)]
    for _ in range(200):
        site.receive(9, junk(1) * 64)
    assert offers.call_count <= search.FRUITLESS_OFFERS + 200 * search.FREE_OFFERS
    assert "cut short" in site.causes[-1] and set(site.reasons) == {"no_session"}
    assert site.report(others[-1], 9, ELSEWHERE)
    assert site.report(crowd[-2], 1048) and site.report(crowd[-2], 10) and site.report(crowd[0], 11)
    assert not site.report(crowd[-1], 12) and not site.report(crowd[-3], 13)
    clock.return_value = 1
    assert site.report(crowd[-1], 14)


def test_all_searches_together_are_bounded_and_a_long_record_costs_more(offers):
    with mock.patch.object(search, "ALL_OFFERS_AT_ONCE", 160):
        site = Site()
    addresses = [f"10.0.1.{number}" for number in range(10)]
    for number in range(100):
        site.meter(number, 1000 + number, addresses[number % 10])
    for address in addresses:
        site.receive(9, junk(1, 2**14 - 99), address)
    assert offers.call_count == 160 // 16 + 9


def usable(exchange):
    found = suites.known().items()
    return [name for name, suite in found if not suite.flaw and suite.exchange == exchange]


@pytest.mark.parametrize("suite", usable("PSK") + usable("ECDHEPSK"))
def test_no_wrong_record_ends_a_session_or_a_handshake_of_any_suite(suite):
    """OpenSSL's client asks for encrypt-then-MAC, with which the first of these would."""
    site = Site(suite)
    meter, other = site.meter(1, 1001), site.meter(2, 1001, ELSEWHERE)
    shaking = site.meter(3, 1003, flights=2)
    *clear, finished = records.split(b"".join(shaking.datagrams()))
    site.receive(1003, b"".join(each.octets for each in clear))
    for size in [*range(1, 130), 1024, 2**14, 2**14 + 64, 2**14 + records.MAX_OVERHEAD]:
        for port in (1001, 1002):
            assert not any(site.receive(port, junk(9, size, kind)) for kind in range(20, 24))
        if size < 130:
            site.server.handshakes._credit = 1
            site.receive(1003, junk(0, size, 22))
            assert not site.report(other, 1001, content=bytes(size))
    site.receive(1003, finished.octets)
    assert len(site.server.sessions) == 3
    for size in (1, 15, 16, 2**14):
        assert site.report(meter, 1002, content=bytes(size))


def test_a_cbc_record_may_fill_the_fragment_length_that_its_meter_asked_for():
    ask = lib["SSL_set_tlsext_max_fragment_length"]
    ask.argtypes = lib.SSL_new.restype, lib.SSL_SESSION_get_max_fragment_length.restype
    site = Site("PSK-AES256-CBC-SHA384")
    meter = site.meter(1, 1001, prepare=lambda made: ask(made._ssl, 1))  # That is 512 octets.
    assert not any(site.receive(1001, junk(9, size)) for size in range(500, 900))
    assert site.report(meter, 1002, content=bytes(512))
