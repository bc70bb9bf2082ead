"""The HTTP listener on real sockets, with short deadlines and a sink that can be held up."""

import asyncio
import socket
from types import SimpleNamespace

import pytest

from mediator.config.schema import ListenerSettings
from mediator.listeners import http, http_connection, http_requests, kind_of
from mediator.listeners.base import Site
from tests.support.dtls import Authority
from tests.support.posting import TOKENS, head, write_tokens

TOKEN = TOKENS["barn"]


class Sink:
    def __init__(self):
        self.limits = SimpleNamespace(connections=100)
        self.bodies, self.reasons, self.may_answer = [], [], asyncio.Event()
        self.may_answer.set()

    async def take_body(self, sender, body):
        self.bodies.append(body)
        await self.may_answer.wait()

    def refuse(self, address, reason, cause):
        self.reasons.append(reason)

    reject = refuse

    def allows(self, address):
        return True

    def address_of(self, name):
        return f"id:{name.decode()}"

    def survive(self, bug):
        raise bug


class Peer:
    def __init__(self, reader, writer):
        self.reader, self.writer, self.send = reader, writer, writer.write

    async def status(self):
        """Return the status of the next answer, or None if the connection ends."""
        try:
            return int((await self.reader.readuntil(b"\r\n\r\n")).split()[1])
        except (asyncio.IncompleteReadError, ConnectionError):
            return None


@pytest.fixture
async def listen(tmp_path):
    """Open a listener, whose `dial` connects to it and sends some octets."""
    listeners, peers = [], []

    def listen(url="http://127.0.0.1:0", inherited=None, **keys):
        async def dial(octets=b"", host="127.0.0.1"):
            peers.append(peer := Peer(*await asyncio.open_connection(host, listener.port)))
            peer.send(octets)
            return peer

        keys |= {"url": url, "tokens_file": write_tokens(tmp_path / "tokens")}
        settings = ListenerSettings.model_validate(keys, context={"folder": tmp_path})
        site = Site(settings.endpoint, settings.own_keys, by_credential=True)
        listeners.append(listener := kind_of(site)(site, Sink(), inherited))
        listener.open()
        listener.dial = dial
        return listener

    yield listen
    for listener in listeners:
        if listener._socket.fileno() >= 0:
            listener.close()
    for peer in peers:
        peer.writer.close()
    await asyncio.sleep(0.01)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


def post(body=b"body"):
    return head(len(body), TOKEN) + body


@pytest.mark.parametrize(
    ("module", "deadline", "octets", "statuses", "reasons"),
    [
        (http_connection, "HEAD_WITHIN", b"POST / HT", [None], ["connection_idle"]),
        (http_requests, "SILENT_FOR", post()[:-4], [408], ["too_slow"]),
        (http_connection, "IDLE_FOR", post(), [204, None], []),
    ],
)
async def test_each_wait_ends(listen, monkeypatch, module, deadline, octets, statuses, reasons):
    monkeypatch.setattr(module, deadline, 0.05)
    listener = listen()
    peer = await listener.dial(octets)
    assert [await peer.status() for _ in statuses] == statuses
    assert listener.sink.reasons == reasons


async def test_a_handshake_that_never_comes_ends(listen, monkeypatch, tmp_path):
    monkeypatch.setattr(http_connection, "HANDSHAKE_WITHIN", 0.05)
    listener = listen("https://127.0.0.1:0", tls=Authority(tmp_path).tls())
    assert await (await listener.dial()).status() is None
    assert (listener.sink.reasons, listener.connections) == (["tls_failed"], 0)


@pytest.mark.slow
async def test_a_body_that_keeps_moving_outlasts_the_deadline_and_a_trickle_does_not(
    listen, monkeypatch
):
    monkeypatch.setattr(http_requests, "SILENT_FOR", 3)
    listener = listen()
    moving, trickling = [await listener.dial(head(100_000, TOKEN)) for _ in range(2)]
    for _ in range(100):
        moving.send(bytes(1000))
        trickling.send(b"0")
        await asyncio.sleep(0.05)
    assert (await moving.status(), await trickling.status()) == (204, 408)


async def test_the_slowest_stranger_makes_room_and_an_upload_does_not(listen, monkeypatch):
    monkeypatch.setattr(http, "TIME_TO_SPEAK", 0)
    listener = listen()
    listener.sink.limits.connections = 3
    uploading = await listener.dial(head(4, TOKEN, "Expect: 100-continue"))
    assert await uploading.status() == 100
    talking, silent = await listener.dial(post()[:20]), await listener.dial()
    await until(lambda: [bool(each.received) for each in listener._open] == [True, True, False])
    assert await (await listener.dial(post())).status() == 204
    assert await silent.status() is None
    uploading.send(b"body")
    talking.send(post()[20:])
    assert await uploading.status() == await talking.status() == 204
    assert listener.sink.reasons == ["connection_idle"]


async def test_an_idle_connection_makes_room_and_busy_ones_do_not(listen, monkeypatch):
    monkeypatch.setattr(http, "TIME_TO_SPEAK", 0)
    listener = listen()
    listener.sink.limits.connections = 1
    idle = await listener.dial(post())
    assert await idle.status() == 204
    busy = await listener.dial(head(4, TOKEN, "Expect: 100-continue"))
    assert (await busy.status(), await idle.status()) == (100, None)
    with pytest.raises(ConnectionResetError):
        await (await listener.dial()).reader.read()
    assert listener.sink.reasons == ["connection_limit"]


async def test_a_stalled_body_gives_its_memory_to_others(listen, monkeypatch):
    monkeypatch.setattr(http_requests, "ROOM", 100_000)
    monkeypatch.setattr(http_requests, "SLOW_AFTER", 0.5)
    listener = listen()
    stalled = await listener.dial(post(bytes(500_000))[:-1])
    await until(lambda: listener._requests._room.used > 450_000)
    assert await (await listener.dial(post())).status() == 204  # A small body needs no room.
    assert listener.sink.reasons == []
    assert await (await listener.dial(post(bytes(100_000)))).status() == 204
    assert (await stalled.status(), listener.sink.reasons) == (503, ["body_limit"])


async def test_large_bodies_wait_for_a_slow_store_in_bounded_memory(listen, monkeypatch):
    monkeypatch.setattr(http_requests, "ROOM", 10**6)
    monkeypatch.setattr(http_requests, "SLOW_AFTER", 100)
    listener, size = listen(), 300_000
    listener.sink.may_answer.clear()
    peers, room = (
        [await listener.dial(post(bytes(size))) for _ in range(30)],
        listener._requests._room,
    )
    await until(lambda: listener.sink.bodies and room.used >= 10**6)
    await asyncio.sleep(0.1)
    assert room.used < 10**6 + size + 30 * 16384
    listener.sink.may_answer.set()
    assert [await peer.status() for peer in peers] == [204] * 30
    assert (room.used, listener.sink.bodies) == (0, [bytes(size)] * 30)


async def test_a_stop_gives_the_answers_that_are_owed_and_503_to_the_rest(listen):
    listener = listen()
    listener.sink.may_answer.clear()
    peers = [await listener.dial(post()) for _ in range(10)]
    uploading = await listener.dial(head(4, TOKEN, "Expect: 100-continue"))
    assert await uploading.status() == 100
    await until(lambda: len(listener.sink.bodies) == 8 and len(listener._requests._tasks) == 11)
    asyncio.get_running_loop().call_soon(listener.sink.may_answer.set)
    await listener.wind_down()
    listener.close()
    assert sorted([await peer.status() for peer in peers]) == [204] * 8 + [503] * 2
    assert await uploading.status() == 503
    assert (len(listener.sink.bodies), listener.sink.reasons, listener.connections) == (8, [], 0)


async def test_an_inherited_socket_keeps_its_callers_from_one_listener_to_the_next(listen):
    with socket.create_server(("127.0.0.1", 0)) as held:
        first = listen(inherited=held)
        await first.wind_down()
        peer = await first.dial(post())
        first.close()
        second = listen(inherited=held)
        assert (await peer.status(), second.sink.bodies) == (204, [b"body"])


async def test_the_names_in_force_follow_a_reload(listen, tmp_path):
    listener = listen()
    assert set(listener.names) == {"barn", "mill"}
    write_tokens(tmp_path / "tokens", {"shed": TOKEN})
    listener.reload()
    assert set(listener.names) == {"shed"}
