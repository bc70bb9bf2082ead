"""The coap:// and coaps:// listeners, with libcoap's client and with octets from RFC 7252."""

import contextlib
import random
import socket

import pytest
from aiocoap.numbers import OptionNumber

from mediator.wire import coap
from mediator.wire.errors import MalformedError
from tests.support.coap import NON, block, request, start_coap
from tests.support.dtls import Authority, Mote, start_secure
from tests.support.messages import bulk, data, template
from tests.support.tools import free_port, output_of, shell, wait_for

READING = template() + data(1)


@pytest.mark.needs("coap-client-gnutls")
def test_libcoap_delivers_plainly_with_a_key_and_with_a_certificate(start, collector, tmp_path):
    ca, plain, port = Authority(tmp_path), free_port(), free_port()
    (tmp_path / "keys").write_text(f"mote1:{b'sixteen letters.'.hex()}")
    secure = {"url": f"coaps://[::]:{port}", "psk_file": str(tmp_path / "keys"), "tls": ca.tls()}
    daemon = start(collector, listeners=[{"url": f"coap://[::]:{plain}"}, secure])
    (tmp_path / "body").write_bytes(template() + b"".join(bulk(n) for n in range(0, 1000, 50)))
    cases = [
        (f"coap://[::1]:{plain}", "-b", 64),
        (f"coaps://127.0.0.1:{port}/any/path?at=all", "-u", "mote1", "-k", "sixteen letters."),
        (f"coaps://127.0.0.1:{port}", "-c", ca.issue("mote.test"), "-C", ca.path, "-N", "-t", 42),
    ]
    for count, (url, *options) in enumerate(cases, 1):
        post = "coap-client-gnutls", "-v", 6, "-B", 30, "-m", "post", "-f", tmp_path / "body"
        assert "c:2.04" in output_of(*post, *options, url, errors="replace")
        assert [r.number for r in collector.wait(1000 * count)[-1000:]] == list(range(1000))
    assert sorted(m["meter"] for m in daemon.ask("meters")) == ["::1", "id:mote.test", "id:mote1"]
    assert not daemon.problems()


def test_what_is_acknowledged_survives_a_kill(start, tcp):
    collector = tcp(listening=False)
    daemon, client = start_coap(start, collector)
    for number, payload in enumerate([data(0), template(), data(1), data(2)]):  # the first is held
        assert client.code(request(number, payload)) == "2.04"
        daemon.kill()
        daemon.start()
    collector.start()
    assert [record.number for record in collector.wait(3)] == [0, 1, 2]


def test_a_clean_stop_answers_what_it_has_taken(start, tcp):
    daemon, client = start_coap(start, tcp(listening=False))
    client.sock.send(request(1, READING))
    assert client.ask(b"\x40\0\0\2")[1] in (0, 0x44)  # a ping, which is read after it
    daemon.stop()
    client.sock.settimeout(0)
    assert client.sock.recv(99)


@pytest.mark.namespace
def test_nothing_is_acknowledged_that_the_disk_has_not_taken(start, tcp, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    shell(f"mount -t tmpfs -o size=2m tmpfs {disk}")
    daemon, client = start_coap(start, tcp(listening=False), state_dir=str(disk / "state"))
    assert client.code(request(0, template())) == "2.04"
    with contextlib.suppress(OSError):
        (disk / "filler").write_bytes(bytes(2**21))
    numbers = iter(range(1, 60_000))

    def post():
        first = 3000 * (number := next(numbers))
        return client.code(request(number, b"".join(map(bulk, range(first, first + 3000, 50)))))

    wait_for(lambda: post() == "5.03")
    before, again = daemon.status()["messages"]["received"], iter(range(60_001, 65_000))
    assert {client.code(request(next(again), data(5))) for _ in range(3)} == {"5.03"}
    (disk / "filler").unlink()
    wait_for(lambda: client.code(request(next(again), data(5))) == "2.04")
    assert daemon.status()["messages"]["received"] == before + 1


def test_a_retransmission_is_no_second_reading_but_a_rebooted_mote_is_heard(start, collector):
    daemon, client = start_coap(start, collector)
    first, second = request(7, READING), request(8, data(2))
    answers = [client.ask(each) for each in (first, second, first, second)]
    assert answers[:2] == answers[2:] and answers[0] == b"\x62\x44\0\7tk"
    assert client.code(request(7, data(0))) == "2.04"  # the same Message ID
    assert [record.number for record in collector.wait(3)] == [1, 2, 0]
    assert daemon.status()["messages"]["received"] == 4


def test_the_same_request_in_a_new_session_is_a_new_reading(start, collector, tmp_path):
    """RFC 7252 section 9.1.1. A mote may boot at each wake, and measure the same."""
    daemon = start_secure(start, tmp_path, collector, scheme="coaps")
    sock = None
    for _ in range(2):
        mote = Mote(daemon.port, sock=sock).shake()
        sock = mote.sock
        for _ in range(2):
            assert mote.send(request(7, READING)).recv() == b"\x62\x44\0\7tk"
    assert daemon.status()["messages"]["received"] == 4


def test_after_a_reboot_a_body_may_share_any_block_with_the_one_before(start, collector):
    _, client = start_coap(start, collector)

    def post(numbers, first=1, count=3):
        body = b"".join(data(n, (n * 2**32 + n).to_bytes(8) + bytes(3)) for n in numbers)
        blocks = [(first + n, body[16 * n : 16 * n + 16], block(n, n < 2)) for n in range(count)]
        return [client.code(request(*each)) for each in blocks]

    assert client.code(request(999, template())) == "2.04"
    bodies = [(1, 2, 3), (4, 2, 3), (4, 5, 3), (4, 5, 6)]
    for body in bodies:
        assert post(body) == ["2.31", "2.31", "2.04"]
    assert [r.number for r in collector.wait(12)][::2] == [1, 2, 3, 4, 5, 6]  # less the duplicates
    assert post((7, 8, 9), first=4, count=1) == ["2.31"]  # and there it crashes
    assert post((4, 10, 11), count=2) == ["2.31", "4.08"]
    assert post((7, 8, 9), first=30, count=1) == post((1, 2, 3), first=28, count=1) == ["2.31"]
    assert client.code(request(31, bytes(16), block(1, True))) == "4.08"  # 28 was a late one


def test_what_is_wrong_gets_its_code_and_is_never_a_reading(start, collector):
    daemon, client = start_coap(start, collector, limits={"meters": 1})
    assert client.code(request(1, READING)) == "2.04"
    nine = data(9)
    for code, datagram in [
        ("4.00", request(2, b"")),
        ("4.00", request(2, b"hello")),
        ("4.00", request(2, nine[:-1])),
        ("4.00", request(2, nine, block(0, True))),
        ("4.00", request(2, nine, block(0, False, 7))),
        ("4.02", request(2, nine, (9, b""))),
        ("4.02", request(2, nine, (11, b"\xff\xfe"))),
        ("4.02", request(2, nine, *[(11, b"twelve bytes")] * 50)),
        ("4.05", request(2, nine, method=3)),
        ("4.05", request(2, b"", (11, b".well-known"), (11, b"core"), method=1)),
        ("4.08", request(2, nine, block(3, False))),
        ("4.13", request(2, nine * 2000)),
        ("4.13", request(2, bytes(16), block(0, True), (60, (20_000).to_bytes(2)))),
        ("4.15", request(2, nine, (12, b""))),
        ("5.05", request(2, nine, (35, b"coap://x"))),
    ]:
        assert client.code(datagram) == code, datagram[:40]
    assert b"\xd2\x2f\x40\0" in client.ask(request(3, nine * 2000))  # Size1: 16384
    for datagram in (b"\x40\0\0\4", b"\x49\2\0\4" + bytes(20), b"\x40\2\0\4\xf0", b"\x40\x44\0\4"):
        assert client.ask(datagram) == b"\x70\0\0\4"  # a Reset
    for unanswered in (b"", READING, b"\x70\0\0\5", request(5, nine, (9, b""), kind=NON)):
        client.sock.send(unanswered)
    assert client.code(request(6, data(2) + b"\x08")) == "4.00"  # what is sound is still used
    assert [record.number for record in collector.wait(2)] == [1, 2]
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.sendto(request(7, READING), client.sock.getpeername())
        assert other.recv(99) == b"\x62\xa3\0\7tk\xffmeter_limit"
    assert daemon.status()["messages"]["dropped"]["too_large"] == 3


def test_blocks_are_joined_up_to_16_kib(start, collector):
    _, client = start_coap(start, collector)
    body = template() + b"".join(map(data, range(9)))
    parts = [body[at : at + 16] for at in range(0, len(body), 16)]
    posts = [request(n, part, block(n, n < len(parts) - 1)) for n, part in enumerate(parts)]
    for post in (*posts[:3], posts[0], posts[2], *posts[3:-1]):
        assert client.code(post) == "2.31"
    assert client.code(posts[-1]) == client.code(posts[-1]) == "2.04"
    assert [record.number for record in collector.wait(9)] == list(range(9))
    other = b"".join(map(data, range(9, 12)))
    assert client.code(request(20, other[:16], block(0, True))) == "2.31"
    assert client.code(posts[0]) == "2.31"  # a late copy, of the body before
    assert client.code(request(21, other[16:], block(1, False))) == "2.04"
    assert [record.number for record in collector.wait(12)] == list(range(12))
    codes = [client.code(request(n, bytes(1024), block(n, True, 6))) for n in range(16)]
    assert codes == ["2.31"] * 15 + ["4.13"]


def test_a_mote_need_not_listen(start, collector):
    _, client = start_coap(start, collector)
    quiet = 258, b"\x1a"
    client.sock.send(request(1, READING, quiet, kind=NON))
    assert client.ask(request(2, data(2), quiet)) == b"\x60\0\0\2"
    answer = client.ask(request(3, data(3), kind=NON))
    assert (answer[:2], answer[4:]) == (b"\x52\x44", b"tk")
    assert [record.number for record in collector.wait(3)] == [1, 2, 3]


def test_noise_is_refused_and_leaves_nothing_behind():
    noise, known = random.Random(1), len(OptionNumber._value2member_map_)
    for _ in range(20_000):
        with contextlib.suppress(MalformedError):
            post = coap.read_request(b"\x40\2\0\1" + noise.randbytes(noise.randrange(12)))
            assert coap.write_answer(post, coap.CHANGED, 0)[2:4] == b"\0\1"
    assert len(OptionNumber._value2member_map_) == known
