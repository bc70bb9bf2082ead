"""Simulated meters that listen too: over DTLS, CoAP, or both."""

import contextlib
import random
import selectors
import socket
import time
from collections import deque
from collections.abc import Mapping

from mediator.dtls import records
from mediator.dtls.connection import ClientConnection
from mediator.dtls.context import PSK_SUITES, Context
from mediator.dtls.errors import DtlsError
from mediator.dtls.trust import Files
from mediator.notation.text import printable
from mediator.simulation.network import Network, meter_address
from mediator.system.sockets import allow_many_sockets
from mediator.wire import coap

_HANDSHAKE_WITHIN = 20
_ACK_TIMEOUT, _MAX_RETRANSMIT = 2, 4  # RFC 7252 section 4.8
_LOOK_EVERY = 0.1
_MTU = 1232


def shake_hands(sock: socket.socket, session: ClientConnection) -> None:
    """Raises OSError."""
    deadline = time.monotonic() + _HANDSHAKE_WITHIN
    sock.settimeout(_LOOK_EVERY)
    session.shake()
    while not session.is_open:
        if time.monotonic() > deadline:
            raise DtlsError("no answer; the key may be wrong, or the listener not DTLS")
        session.repeat_if_due()
        for datagram in session.datagrams():
            sock.send(datagram)
        with contextlib.suppress(TimeoutError):
            for record in records.split(sock.recv(65535)):
                session.shake(record)


class _Link:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.session: ClientConnection | None = None
        self.posts: deque[bytes] = deque()
        """The first is in flight."""
        self.number = random.randrange(2**16)
        self.tries, self.due = 0, 0.0


class AnsweredNetwork(Network):
    """A socket for each meter. It makes a new session when it is told that the old one is over."""

    def __init__(self, scheme: str, host: str, port: int, keys: Mapping[bytes, bytes]) -> None:
        super().__init__(scheme, host, port)
        self._is_coap, self._keys = scheme != "dtls", list(keys.items())
        self._context = Context(PSK_SUITES, Files(), is_server=False) if keys else None
        self._links: dict[int, _Link] = {}
        self._selector = selectors.DefaultSelector()
        self._busy: set[int] = set()
        self._looked_at = 0.0
        allow_many_sockets()

    def connect(self, meter: int) -> None:
        sock = socket.socket(self._family, socket.SOCK_DGRAM)
        self._links[meter] = _Link(sock)
        if self.has_addresses:
            sock.bind((meter_address(meter), 0))
        sock.connect(self._target)
        self._selector.register(sock, selectors.EVENT_READ, meter)
        if self._context:
            self._shake_hands(meter, self._context)

    def _shake_hands(self, meter: int, context: Context) -> None:
        link, (name, key) = self._links[meter], self._keys[meter - 1]
        session = ClientConnection(context, _MTU)
        session.use_key(name, key)
        try:
            shake_hands(link.sock, session)
        except DtlsError as error:
            hint = "; the listener may not know this identity" * ("decrypt error" in str(error))
            raise OSError(f"the handshake of {name.decode()} failed: {error}{hint}") from None
        link.session = session

    def send(self, meter: int, octets: bytes) -> None:
        if self._is_coap:
            self._links[meter].posts.append(octets)
            self._busy.add(meter)
            self._post(meter)
        else:
            self._write(meter, octets)

    def _write(self, meter: int, octets: bytes) -> None:
        link = self._links[meter]
        try:
            if self._context and not link.session:
                self._shake_hands(meter, self._context)
            if link.session:
                link.session.write(octets)
                octets = b"".join(link.session.datagrams())
            link.sock.send(octets)
        except ConnectionRefusedError:
            self._note_refusal(link)

    def _note_refusal(self, link: _Link) -> None:
        """CoAP rides out a restart of a listener that has answered before."""
        if self._is_coap and not (self.acknowledged or self.failures):
            raise OSError("nothing listens there. Start the daemon first, or check --to")
        self.refused += not self._is_coap
        link.session = None

    def _post(self, meter: int) -> None:
        link, now = self._links[meter], time.monotonic()
        if link.posts and now >= link.due:
            if link.tries > _MAX_RETRANSMIT:
                self.failures["no answer"] += len(link.posts) - 1  # which would fare no better
                link.posts = deque([b""])
                self._settle(meter, "no answer")
                return
            link.due, link.tries = now + _ACK_TIMEOUT * 2**link.tries, link.tries + 1
            if link.tries > 2:  # a listener that has crashed knows no session
                link.session = None
            self._write(meter, coap.write_post(link.number, link.posts[0]))

    def _settle(self, meter: int, failure: str | None) -> None:
        link = self._links[meter]
        self.acknowledged += not failure
        self.failures.update([printable(failure)] if failure else [])
        link.posts.popleft()
        link.number, link.tries, link.due = (link.number + 1) % 2**16, 0, 0
        if not link.posts:
            self._busy.discard(meter)
        self._post(meter)

    def _read(self, meter: int) -> None:
        link = self._links[meter]
        try:
            octets = link.sock.recv(65535)
            if link.session:
                octets = b"".join(map(link.session.read, records.split(octets)))
        except ConnectionRefusedError:
            self._note_refusal(link)
        except DtlsError:
            link.session = None
        else:
            if link.posts and (answer := coap.read_answer(octets)) and answer[0] == link.number:
                self._settle(meter, answer[1])

    def wait(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while True:
            for key, _ in self._selector.select(min(end - time.monotonic(), _LOOK_EVERY)):
                self._read(key.data)
            if (now := time.monotonic()) > self._looked_at + _LOOK_EVERY:
                self._looked_at = now
                for meter in list(self._busy):
                    self._post(meter)
            if now >= end:
                return

    def finish(self) -> None:
        self.wait(_LOOK_EVERY)
        while self._busy:
            self.wait(_LOOK_EVERY)

    def close(self) -> None:
        self._selector.close()
        for link in self._links.values():
            with link.sock, contextlib.suppress(OSError):
                if link.session:
                    link.session.close()
                    link.sock.send(b"".join(link.session.datagrams()))
