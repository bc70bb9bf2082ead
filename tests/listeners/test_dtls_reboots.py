"""Motes whose generator gives the same ClientHello random at every boot, and replays of them."""

import contextlib
import time

import pytest

from mediator.dtls import records
from tests.support.dtls import Mote, start_secure, weak_generator
from tests.support.messages import data, template

pytestmark = pytest.mark.slow

HELLO_VERIFY_REQUEST = 3


def unread(sock, seconds=0.2):
    sock.settimeout(seconds)
    found = []
    with contextlib.suppress(TimeoutError):
        while True:
            found.append(sock.recv(65535))
    return found


def boot(daemon, before=None):
    """Return a mote that has sent its first hello, from the port of the one `before`."""
    mote = Mote(daemon.port, sock=before and before.sock)
    unread(mote.sock, 0.05)
    with weak_generator():
        mote.step(30)
    assert not before or mote.sent[0] == before.sent[0]
    return mote


def report(mote, scheme, number):
    """Over CoAP, every boot starts with the same Message ID too."""
    if scheme == "dtls":
        mote.send(template() + data(number))
    else:
        assert mote.send(b"\x40\2\0\1\xff" + template() + data(number)).recv() == b"\x60\x44\0\1"


@pytest.mark.parametrize("scheme", ["dtls", "coaps"])
def test_a_mote_that_reboots_with_the_same_random_gets_a_new_session(
    start, collector, tmp_path, scheme
):
    daemon, mote = start_secure(start, tmp_path, collector, scheme=scheme), None
    for number, flights in enumerate((1, 0, 0, 1), 1):
        mote = boot(daemon, mote)
        for _ in range(flights):  # This boot ends in mid-handshake.
            mote.step(30)
        mote = boot(daemon, mote).shake(5)
        report(mote, scheme, number)
        assert collector.wait(number)[-1].number == number
    (listener,) = daemon.status()["listeners"]
    assert (listener["connections"], listener["connectionsClosed"]) == (1, {})
    assert not daemon.problems()


@pytest.mark.parametrize("scheme", ["dtls", "coaps"])
def test_replayed_handshakes_end_no_session_and_no_handshake(start, collector, tmp_path, scheme):
    daemon = start_secure(
        start, tmp_path, collector, scheme=scheme, listener={"identify_by": "address"}
    )
    first = boot(daemon).shake()
    report(first, scheme, 1)
    second = boot(daemon, first)
    second.step(30)
    for hello in first.sent[:2]:
        first.sock.send(hello)
    second.shake(5)
    for datagram in first.sent + second.sent:
        first.sock.send(datagram)
    assert {each[records.HEADER] for each in unread(first.sock)} == {HELLO_VERIFY_REQUEST}
    report(second, scheme, 2)
    assert [record.number for record in collector.wait(2)] == [1, 2]
    assert not daemon.status()["listeners"][0]["connectionsClosed"] and not daemon.problems()


@pytest.mark.parametrize("cookie", ["old", "new"])
def test_a_finished_that_is_sent_again_is_answered_in_spite_of_a_replayed_hello(
    start, collector, tmp_path, cookie
):
    daemon = start_secure(start, tmp_path, collector)
    mote = boot(daemon)
    mote.step(30)
    mote.flush()
    assert unread(mote.sock, 0.5)  # The listener's last flight is lost.
    if cookie == "old":
        mote.sock.send(mote.sent[1])
    else:
        boot(daemon, mote).step(30)
    unread(mote.sock)
    time.sleep(0.5)
    report(mote.shake(25), "dtls", 1)
    assert collector.wait(1)[0].number == 1 and not daemon.problems()


def test_a_replay_of_a_session_that_was_closed_is_not_taken_for_a_wrong_key(
    start, collector, tmp_path
):
    daemon = start_secure(start, tmp_path, collector)
    mote = boot(daemon).shake()
    report(mote, "dtls", 1)
    mote.connection.close()
    mote.flush()
    for datagram in mote.sent:
        mote.sock.send(datagram)
    report(boot(daemon, mote).shake(5), "dtls", 2)
    assert collector.wait(2)[1].number == 2
    assert not daemon.status()["listeners"][0]["connectionsClosed"] and not daemon.problems()
