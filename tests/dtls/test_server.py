"""The server without sockets, where a test can see what OpenSSL is given."""

import struct
from unittest import mock

import pytest

from mediator.core.limits import Limits
from mediator.dtls import records
from mediator.dtls.connection import ClientConnection
from mediator.dtls.context import MOTE_SUITES, PSK_SUITES, Context
from mediator.dtls.errors import DtlsError
from mediator.dtls.openssl import lib
from mediator.dtls.server import Server
from mediator.dtls.trust import Files, Trust
from tests.support.dtls import Authority, serial_of, weak_generator

PEER, KEYS = ("10.0.0.1", 1), {b"mote": bytes(16)}
SET_MAX_FRAGMENT = "SSL_set_tlsext_max_fragment_length"


def record(kind, epoch, content, version=0xFEFD):
    return struct.pack("!BHHHIH", kind, version, epoch, 0, 99, len(content)) + content


def serve(trust):
    owner = mock.Mock()
    owner.welcome.side_effect = lambda session: (session.credential.name, 0)
    return Server(trust, Limits(), owner), owner


def mote(suites=PSK_SUITES, cert=None):
    made = ClientConnection(Context(suites, Files(cert), is_server=False), 512)
    made.use_key(b"mote", KEYS[b"mote"])
    return made


def shake(server, client, flights=3):
    client.shake()
    answers = []
    for _ in range(flights):
        answers.clear()
        for datagram in client.datagrams():
            server.receive(PEER, datagram, answers.append)
        for each in records.split(b"".join(answers)):
            (client.read if client.is_open else client.shake)(each)
    return client


def delivers(server, client, content=b"reading"):
    client.write(content)
    return [got for _, got in server.receive(PEER, *client.datagrams(), None)] == [content]


def test_no_record_reaches_openssl_inside_one_whose_header_it_would_refuse():
    server, _ = serve(Trust(KEYS))
    client = mote()
    set_max_fragment = lib[SET_MAX_FRAGMENT]
    set_max_fragment.argtypes = lib.SSL_new.restype, lib.SSL_SESSION_get_max_fragment_length.restype
    assert set_max_fragment(client._ssl, 1) == 1  # 512 octets
    shake(server, client)
    short = record(23, 1, b"x")
    with mock.patch.object(lib, "BIO_write", wraps=lib.BIO_write) as write:
        for datagram in (
            short,
            record(23, 1, short + bytes(9), 0xFEFF),
            record(23, 1, short + bytes(900)),
        ):
            assert not server.receive(PEER, datagram, None)
        assert not write.called
    assert delivers(server, client, bytes(512))


def test_a_record_may_be_as_large_as_dtls_allows():
    server, _ = serve(Trust(KEYS))
    assert delivers(server, shake(server, mote()), bytes(2**14))


def test_a_datagram_of_many_records_counts_once_and_a_handshake_has_a_budget():
    server, owner = serve(Trust(KEYS))
    server.receive(PEER, record(23, 1, b"x") * 4600, None)
    assert owner.reject.call_count == 1
    shake(server, mote(), 2)
    for _ in range(66):
        server.receive(PEER, record(22, 1, bytes(1000)), None)
    assert not server.handshakes.pending and "octets" in owner.refuse.call_args.args[3]


def test_a_lost_flight_is_repeated_after_nine_seconds():
    server, _ = serve(Trust(KEYS))
    shake(server, mote(), 2)
    handshake = server.handshakes.pending[PEER]
    with mock.patch.object(handshake.connection, "repeat_if_due") as repeat:
        handshake.sent_at -= 5
        server.handshakes.tend()
        assert not repeat.called
        handshake.sent_at -= 5
        server.handshakes.tend()
        assert repeat.called


def test_without_keys_a_mote_that_has_both_uses_its_certificate(tmp_path):
    ca = Authority(tmp_path)
    server, _ = serve(Trust({}, Files(ca.issue("gateway"), None, ca.path)))
    assert delivers(server, shake(server, mote(f"{PSK_SUITES}:{MOTE_SUITES}", ca.issue("a.test"))))


def test_a_revoked_certificate_ends_no_other_session_at_its_address(tmp_path):
    ca = Authority(tmp_path)
    revoked = frozenset({int(serial_of(cert := ca.issue("a.test")), 16)})
    server, _ = serve(Trust(KEYS, Files(ca.issue("gateway"), None, ca.path), revoked=revoked))
    good = shake(server, mote())
    with pytest.raises(DtlsError, match="certificate revoked"):
        shake(server, mote(MOTE_SUITES, cert))
    assert delivers(server, good)


@pytest.mark.parametrize("is_same_random", [True, False])
def test_a_handshake_that_stalls_is_reported_unless_it_may_be_a_replay(is_same_random):
    server, owner = serve(Trust(KEYS))
    client, later = mote(), mote()
    with weak_generator():
        client.shake()
        if is_same_random:
            later.shake()
    shake(server, client)
    shake(server, later, 2)
    server.handshakes.pending[PEER].deadline = 0
    server.handshakes.tend()
    assert not server.handshakes.pending and delivers(server, client)
    assert owner.refuse.called != is_same_random


def test_chosen_suites_replace_the_defaults_and_outlast_a_reload(tmp_path):
    ca, cbc = Authority(tmp_path), "ECDHE-ECDSA-AES128-SHA256"
    files = Files(ca.issue("gateway"), None, ca.path)
    server = Server(Trust(KEYS, files), Limits(), mock.Mock(), ["PSK-AES128-CBC-SHA256", cbc])
    with pytest.raises(DtlsError, match="handshake failure"):
        shake(server, mote())
    server.configure(Trust({}, files), Limits())
    client = shake(server, mote(f"PSK-AES128-CBC-SHA256:{cbc}", ca.issue("a.test")))
    assert not server.receive(PEER, record(23, 1, bytes(64)), None)
    assert client.suite == cbc and delivers(server, client)
