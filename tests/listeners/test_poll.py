"""When devices are asked, and what CoAP and HTTP devices may answer."""

import gzip
import socket
import ssl
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.listeners import coap_client
from mediator.listeners.poll import Turns, next_slot
from mediator.trouble import kinds
from mediator.wire.coap_get import read_response
from mediator.wire.errors import MalformedError
from tests.support.dtls import Authority
from tests.support.polling import PACK, device, libcoap_server, poll, poller, put, until
from tests.support.tools import free_port

CON, NON, ACK, RST = range(4)
CONTENT, UNAUTHORIZED, NOT_ACCEPTABLE, FAILED = 0x45, 0x81, 0x86, 0xA0
needs_libcoap = pytest.mark.needs("coap-server-notls", "coap-server-gnutls", "coap-client-notls")


def response(request, payload=PACK, code=CONTENT, options=b"", kind=ACK, number=None):
    start = bytes([0x44 | kind << 4, code]) + (number or request[2:4]) + request[4:8]
    return start + options + (b"\xff" + payload if payload else b"")


def block2(number, more, tag=b"a"):
    """An ETag, and a Block2 for blocks of 16 octets."""
    return b"\x41" + tag + b"\xd2\x06" + (number << 4 | more << 3).to_bytes(2)


def test_slots_are_spread_and_do_not_depend_on_when_the_daemon_starts():
    urls = [f"coap://[fd00::{n:x}]:5683/sensors" for n in range(200)]
    slots = [next_slot(url, 300, 1000) for url in urls]
    tenths = Counter(int(each // 30) for each in slots)
    assert len(tenths) == 10 and max(tenths.values()) < 40
    later = [(next_slot(url, 300, 8777) + 7777) % 300 for url in urls]
    assert later == pytest.approx(slots)


def test_early_polls_go_one_a_second_unless_their_own_slot_is_sooner():
    turns = Turns()
    assert [turns.take(50, slot) for slot in (300, 300, 51.5, 300)] == [50, 51, 51.5, 52]
    assert turns.take(90, 300) == 90


async def test_a_url_becomes_options_and_the_first_poll_does_not_wait_for_its_slot():
    async with device(lambda request: [response(request)]) as (url, heard):
        result = await poll(f"{url}/a%2Fb/c?x&k=%26", poll="300d")
    assert (result.sender[0], result.body) == ("127.0.0.1", PACK)
    assert heard[0][:2] == b"\x44\x01"
    assert heard[0][8:] == b"\xb3a/b\x01c\x41x\x03k=&\x21\x70"


async def test_a_device_with_a_name_is_known_by_it():
    async with device(lambda request: [response(request)]) as (url, heard):
        result = await poll(url.replace("127.0.0.1", "localhost"), protocol="tinyipfix")
    assert result.sender == (f"//localhost:{url.rpartition(':')[2]}", 0)
    assert heard[0][8:] == b"\x39localhost"


async def test_a_lost_request_is_repeated_unchanged(monkeypatch):
    monkeypatch.setattr(coap_client, "ACK_TIMEOUT", 0.01)
    async with device(lambda request: [response(request)] * (len(heard) > 2)) as (url, heard):
        assert (await poll(url)).body == PACK
    assert heard[0] == heard[1] == heard[2]


async def test_a_separate_response_is_acknowledged_and_a_strange_one_rejected():
    def answer(request):
        if len(request) == 4:
            return []
        strange = response(bytes(8), b"other", kind=CON, number=b"\0\7")
        return [b"\x60\0" + request[2:4], strange, response(request, kind=CON, number=b"\0\x08")]

    async with device(answer) as (url, heard):
        assert (await poll(url)).body == PACK
        await until(lambda: b"\x60\0\0\x08" in heard)
    assert b"\x70\0\0\7" in heard


@pytest.mark.parametrize(("taken", "tries"), [(b"\xd1\4\x70", 1), (b"\xd1\4\x6e", 2), (b"", 3)])
async def test_the_accept_that_a_device_takes_is_found_and_kept(taken, tries):
    def answer(request):
        return [response(request, code=CONTENT if request[8:] == taken else NOT_ACCEPTABLE)]

    async with device(answer) as (url, heard):
        assert (await poll(url, times=2)).body == PACK
    asked = list({each[:8]: each[8:] for each in heard}.values())
    assert asked.index(taken) == tries - 1 and asked[tries] == taken


async def test_an_echo_challenge_is_answered():
    def answer(request):
        if request.endswith(b"\xd2\xdehi"):
            return [response(request)]
        return [response(request, b"", UNAUTHORIZED, b"\xd2\xefhi")]

    async with device(answer) as (url, _):
        assert (await poll(url)).body == PACK


async def test_blocks_of_two_versions_are_not_joined():
    script = [(b"o" * 16, 0, 1, b"a"), (b"w", 1, 0, b"b"), (b"n" * 16, 0, 1, b"b")]

    def answer(request):
        payload, *block = script.pop(0) if script else (b"w", 1, 0, b"b")
        return [response(request, payload, options=block2(*block))]

    async with device(answer) as (url, _):
        assert (await poll(url)).body == b"n" * 16 + b"w"


@pytest.mark.parametrize(
    ("answer", "words", "rejected"),
    [
        (lambda r: response(r, b"flat\nbattery", FAILED), "5.00 Internal Server Error: flat", []),
        (lambda r: response(r, b""), "the answer is empty", []),
        (lambda r: b"\x70\0" + r[2:4], "a Reset", []),
        (lambda r: b"\0\0hello", "not CoAP", []),
        (lambda r: response(r, options=b"\x90"), "critical option 9", []),
        (lambda r: response(r, bytes(16), options=block2(0, 1)), "wrong number", ["bad_block"]),
        (lambda r: response(r, b"short", options=block2(0, 1)), "or size", ["bad_block"]),
        (lambda r: response(r, bytes(16385)), "larger than 16384", ["body_too_large"]),
    ],
)
async def test_a_wrong_coap_answer_has_a_cause(answer, words, rejected):
    async with device(lambda request: [answer(request)]) as (url, _):
        result = await poll(url)
    assert words in result.cause and "\n" not in result.cause
    assert (result.body, result.sink.rejected[:1]) == (None, rejected)


@given(st.binary(max_size=40), st.integers(0x40, 0x7F))
def test_any_datagram_is_a_response_or_malformed(rest, first):
    try:
        assert read_response(bytes([first]) + rest).kind in ("CON", "NON", "ACK", "RST")
    except MalformedError as error:
        assert error.reason == "not_coap"


async def test_a_silent_device_is_reported_and_so_is_its_return():
    is_alive = False
    async with device(lambda request: [response(request)] * is_alive) as (url, _):
        made = poller(url, timeout="200ms")
        made.open()
        await until(lambda: made.cause)
        assert (made.cause, made.trouble) == ("no answer within 0.2 s", None)
        is_alive = True
        await until(lambda: not made.cause)
        made.close()
    told = [kind for kind, _ in made.sink.told]
    assert (told[0], told[-1]) == (kinds.POLL_FAILED, kinds.POLL_ANSWERED)


async def test_a_reload_asks_a_failing_device_again():
    async with device(lambda r: [response(r, code=CONTENT if mended else FAILED)]) as (url, _):
        made, mended = poller(url, poll="300d"), False
        made.open()
        await until(lambda: made.cause)
        mended = True
        made.reload()
        await until(lambda: made.sink.bodies)
        made.close()
    assert made.cause is None


@needs_libcoap
async def test_libcoap_serves_blocks_separate_responses_and_errors():
    large = b"[" + b",".join([PACK[1:-1]] * 300) + b"]"
    with libcoap_server() as port:
        url = f"coap://127.0.0.1:{port}"
        put(port, "large", large)
        put(port, "huge", large * 2)
        assert (await poll(f"{url}/large")).body == large
        assert "larger than 16384 octets" in (await poll(f"{url}/huge")).cause
        assert "4.04 Not Found; check the URL's path" in (await poll(f"{url}/absent")).cause
        assert (await poll(f"{url}/async?1")).body == b"done"
    assert "nothing listens there" in (await poll(url)).cause


@needs_libcoap
async def test_libcoap_is_polled_over_dtls_with_the_right_key_only(tmp_path):
    key = "sixteen letters."
    (tmp_path / "keys").write_text(f"other:{'ab' * 16}\ngateway:{key.encode().hex()}\n")
    with libcoap_server("-k", key, program="coap-server-gnutls") as port:
        put(port, "s", PACK)
        url, keys = f"coaps://127.0.0.1:{port + 1}/s", {"psk_file": tmp_path / "keys"}
        assert (await poll(url, times=2, psk_identity="gateway", **keys)).body == PACK
        assert "DTLS handshake" in (await poll(url, psk_identity="other", timeout=1, **keys)).cause
        assert "has 2 keys" in (await poll(url, **keys)).cause


async def test_http_gets_the_path_and_query_with_a_token_and_unpacks_gzip(serve, tmp_path):
    server = serve(lambda _: (200, {"Content-Encoding": "gzip"}, gzip.compress(PACK)))
    (tmp_path / "token").write_text("s3cret\n")
    result = await poll(f"{server.url}/a%2Fb?x&k=%26", token_file=tmp_path / "token")
    assert (result.sender, result.body) == (("127.0.0.1", server.port), PACK)
    request = server.requests[0]
    assert (request.target, request.headers["Authorization"]) == ("/a%2Fb?x&k=%26", "Bearer s3cret")
    assert request.headers["Accept"].startswith("application/senml+json, application/senml+cbor")


GZIP = {"Content-Encoding": "gzip"}


@pytest.mark.parametrize(
    ("answer", "words", "rejected"),
    [
        ((401, {}, b"s3cret is wrong"), "HTTP 401 Unauthorized; check the token", []),
        ((302, {"Location": "/new?key=s3cret"}, b""), "redirects to /new, which is not", []),
        (204, "the answer is empty", []),
        ((200, {"Content-Length": "s3cret"}, PACK), "no valid HTTP answer", []),
        ((200, {"Content-Length": 99, "Connection": "close"}, PACK), "cut short", []),
        ((200, {}, bytes(1025)), "larger than max_body", ["body_too_large"]),
        ((200, {"Content-Length": None}, bytes(1025)), "larger than max_body", ["body_too_large"]),
        ((200, GZIP, gzip.compress(bytes(1025))), "unpacks to more", ["body_too_large"]),
        ((200, GZIP, PACK), "gzip is damaged", ["bad_packing"]),
        ((200, {"Content-Encoding": "br"}, PACK), "neither gzip nor xz", ["bad_packing"]),
    ],
)
async def test_a_wrong_http_answer_has_a_cause_without_the_query(serve, answer, words, rejected):
    server = serve(lambda _: answer)
    result = await poll(f"{server.url}/?key=s3cret", max_body=1024)
    assert words in result.cause and "s3cret" not in f"{result.cause}{result.sink.told}"
    assert (result.body, result.sink.rejected[:1]) == (None, rejected)
    assert {each.target for each in server.requests} == {"/?key=s3cret"}


async def test_an_http_device_that_is_off_or_stalls_has_a_cause():
    assert "nothing listens there" in (await poll(f"http://localhost:{free_port()}")).cause
    with socket.create_server(("127.0.0.1", 0)) as mute:
        result = await poll(f"http://127.0.0.1:{mute.getsockname()[1]}", timeout="200ms")
    assert result.cause == "no answer within 0.2 s"


async def test_https_needs_the_private_authority_and_the_right_name(serve, tmp_path):
    authority, context = Authority(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(authority.issue("shed.lan"))
    url = serve(lambda _: (200, {}, PACK), tls=context).url
    tls = {"ca": authority.path, "server_name": "shed.lan"}
    assert (await poll(url, tls=tls)).body == PACK
    assert "check tls.ca" in (await poll(url)).cause
    assert "mismatch" in (await poll(url, tls={"ca": authority.path})).cause
