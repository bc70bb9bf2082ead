"""Pollers without a daemon, and CoAP devices for them to ask."""

import asyncio
import contextlib
import socket
from types import SimpleNamespace

from mediator.config.schema import ListenerSettings
from mediator.listeners import kind_of
from mediator.listeners.base import Site
from tests.support.tools import free_port, output_of, running, wait_for

PACK = b'[{"n":"temperature","u":"Cel","v":23.1}]'


class Sink:
    def __init__(self, protocol):
        self.protocol, self.bodies, self.rejected, self.told = protocol, [], [], []

    async def take_body(self, sender, body):
        self.bodies.append((sender, body))

    def reject(self, address, reason, cause):
        self.rejected.append(reason)

    def tell(self, kind, meter, **details):
        self.told.append((kind, details))

    def survive(self, bug):
        raise bug


def poller(url, **keys):
    item = {"url": url, "protocol": "senml", "poll": "100ms"} | keys
    settings = ListenerSettings.model_validate(item)
    site = Site(settings.endpoint, settings.own_keys)
    return kind_of(site)(site, Sink(settings.protocol))


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


async def poll(url, times=1, **keys):
    """Poll until so many bodies have come or a poll has failed, and return what came of it."""
    made = poller(url, **keys)
    made.open()
    try:
        await until(lambda: made.cause or len(made.sink.bodies) >= times)
    finally:
        made.close()
    sender, body = made.sink.bodies[0] if made.sink.bodies else (None, None)
    return SimpleNamespace(sender=sender, body=body, cause=made.cause, sink=made.sink)


@contextlib.asynccontextmanager
async def device(answer):
    """`answer` is given each datagram, and returns a list of datagrams to send back."""

    class Device(asyncio.DatagramProtocol):
        def datagram_received(self, datagram, sender):
            heard.append(datagram)
            for each in answer(datagram):
                transport.sendto(each, sender)

    heard, loop = [], asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Device, ("127.0.0.1", 0))
    with contextlib.closing(transport):
        yield f"coap://127.0.0.1:{transport.get_extra_info('sockname')[1]}", heard


@contextlib.contextmanager
def libcoap_server(*options, program="coap-server-notls", port=None):
    """Yield its port. With a key, DTLS is on the next one."""
    port = port or free_port()
    with running(program, "-A", "127.0.0.1", "-p", port, "-d", 10, *options):
        wait_for(lambda: _answers_a_ping(port))
        yield port


def _answers_a_ping(port):
    with socket.socket(type=socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
        sock.settimeout(0.2)
        sock.connect(("127.0.0.1", port))
        sock.send(bytes.fromhex("40010001"))
        return sock.recv(2000)
    return None


def put(port, path, body, content_format=110):
    url = f"coap://127.0.0.1:{port}/{path}"
    options = "-m", "put", "-b", 1024, "-t", content_format, "-f", "-"
    output_of("coap-client-notls", *options, url, input=body.decode())
