"""From a stranger's hello to a proved credential, within bounds of memory and time."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mediator.dtls import context
from mediator.dtls.connection import ServerConnection, ServerContext
from mediator.dtls.cookies import Cookies
from mediator.dtls.errors import CertificateError, DtlsError
from mediator.dtls.records import ALERT, HANDSHAKE, SHORTEST_FINISHED, Hello, Record
from mediator.dtls.trust import NOT_DIRECT, Trust

Peer = tuple[str, int]
Send = Callable[[bytes], None]

HANDSHAKE_WITHIN = 120
"""Seconds. RFC 7925 section 11 has a mote repeat itself after 9, 27 and 63."""
_MTU = 512
"""A lost radio frame costs its whole datagram."""
_SHARE_OF_TIME, _BURST = 0.5, 0.25
_REPEAT_AFTER = 9
"""As that section asks, to spare the radio. A mote that repeats itself is answered sooner."""
_EARLY_RECORDS, _EARLY_OCTETS = 16, 4096
_MOST_OCTETS = 2**16
"""That one handshake may be sent, with all repetitions."""
_UNKNOWN_IDENTITY, _DECRYPT_ERROR = b"\2\x73", b"\2\x33"
_HINTS = {
    "no shared cipher": "it must offer a suite that fits psk_file or tls; `ciphers` can add others",
    "unsupported protocol": "it must speak DTLS 1.2",
    "not yet valid": "check the gateway's clock",
    "unknown ca": "the meter does not trust tls.cert",
    "chain too long": NOT_DIRECT,
    "self-signed": "its authority is not in tls.ca",
    "local issuer": "its authority is not in tls.ca",
}


class Limits(Protocol):
    @property
    def sessions(self) -> int: ...

    @property
    def handshakes(self) -> int: ...


Refuse = Callable[[Peer, bytes | None, str, str], None]
"""With the name of its credential if that is one of ours, a reason and a cause."""


@dataclass(eq=False, slots=True)
class Handshake:
    connection: ServerConnection
    hello: Hello
    send: Send
    deadline: float
    may_be_replay: bool
    """Its hello has the random of the peer's latest session. If it stalls, nothing is wrong."""
    early: deque[Record] = field(default_factory=lambda: deque(maxlen=_EARLY_RECORDS))
    """What came encrypted before it could be read. OpenSSL would drop it, or keep 16 KiB for each."""
    is_reported: bool = False
    octets: int = 0
    sent_at: float = 0

    def flush(self) -> None:
        for datagram in self.connection.datagrams():
            self.sent_at = time.monotonic()
            # RFC 7925 section 6 demands the vaguer alert.
            is_telling = datagram[0] == ALERT and datagram.endswith(_UNKNOWN_IDENTITY)
            self.send(datagram[:-2] + _DECRYPT_ERROR if is_telling else datagram)


def _suites(trust: Trust, chosen: Sequence[str]) -> str:
    """A meter that has a key too must not be made to use it where there are none."""
    defaults = [context.PSK_SUITES]
    if trust.files.cert:
        defaults += [context.MOTE_SUITES, context.USUAL_SUITES]
    names = chosen or ":".join(defaults).split(":")
    by_certificate = [name for name in names if "PSK" not in name]
    if by_certificate and not trust.keys:
        return ":".join(by_certificate)
    return ":".join(names)


class Handshakes:
    def __init__(self, trust: Trust, limits: Limits, refuse: Refuse, suites: Sequence[str]) -> None:
        self.pending: dict[Peer, Handshake] = {}
        self._refuse, self._chosen = refuse, suites
        self._cookies = Cookies()
        self._credit, self._credited_at = _BURST, time.monotonic()
        self._door = ServerConnection(ServerContext(_suites(trust, suites), trust), _MTU)
        """Listens to everyone, and becomes the connection of the next who has a cookie."""
        self.configure(trust, limits)

    def configure(self, trust: Trust, limits: Limits) -> None:
        """Raises OSError, and then all is as it was."""
        old, suites = self._door.context, _suites(trust, self._chosen)
        if trust.only_adds_to(old.trust) and suites == _suites(old.trust, self._chosen):
            old.trust = trust
        else:  # a new context has nothing to resume
            self._door = ServerConnection(ServerContext(suites, trust), _MTU)
        self._limits = limits
        self._door.context.remember(limits.sessions)

    def _time_left(self) -> float:
        now = time.monotonic()
        self._credit = min(_BURST, self._credit + (now - self._credited_at) * _SHARE_OF_TIME)
        self._credited_at = now
        return self._credit

    def hello(self, peer: Peer, record: Record, of_session: Hello | None, send: Send) -> None:
        """Answer a hello. `of_session` is the one that began the peer's latest session.

        Nothing is kept or ended until the peer has shown with a new cookie that it hears us.
        """
        hello, now, pending = record.hello, time.monotonic(), self.pending.get(peer)
        assert hello
        if pending and hello == pending.hello:  # Our answer may have been lost.
            self.advance(peer, record)
            return
        if hello == of_session:
            return
        if self._time_left() < 0:
            self._refuse(peer, None, "handshake_limit", "hellos come faster than they are answered")
            return
        started, door = time.thread_time(), self._door
        latest = pending.hello if pending else of_session
        cookie = self._cookies.make(peer, hello, latest)
        is_admitted = self._cookies.admits(peer, hello, latest)
        try:
            has_cookie = door.listen(record, cookie, is_admitted=is_admitted)
        except DtlsError as error:
            self._refuse(peer, None, "handshake_failed", _explained(error))
            has_cookie = False
        for datagram in door.datagrams():
            send(datagram)
        self._credit -= time.thread_time() - started
        if has_cookie or door.has_failed:
            self._door = ServerConnection(door.context, _MTU)
        if has_cookie:
            self.pending.pop(peer, None)
            self._make_room(peer)
            may_be_replay = of_session is not None and hello.random == of_session.random
            self.pending[peer] = Handshake(door, hello, send, now + HANDSHAKE_WITHIN, may_be_replay)
            self.advance(peer, None)

    def _make_room(self, newcomer: Peer) -> None:
        """The oldest goes, but one address pushes out its own first."""
        while len(self.pending) >= self._limits.handshakes:
            own = (peer for peer in self.pending if peer[0] == newcomer[0])
            oldest = next(own, None) or next(iter(self.pending))
            self._fail(oldest, "handshake_limit", "limits.handshakes is reached")

    def advance(self, peer: Peer, record: Record | None) -> Handshake | None:
        """The handshake, if this has completed it. Then its last flight is yet to be sent."""
        handshake, started = self.pending[peer], time.thread_time()
        connection, early = handshake.connection, handshake.early
        if record and self._time_left() < -_BURST:  # those that have begun go before new ones
            return None
        try:
            handshake.octets += len(record.octets) if record else 0
            if handshake.octets > _MOST_OCTETS:
                raise DtlsError(f"the handshake was not complete in {_MOST_OCTETS} octets")
            if record and record.epoch:
                if record.type != HANDSHAKE or len(record.octets) >= SHORTEST_FINISHED:
                    early.append(record)
                while sum(len(each.octets) for each in early) > _EARLY_OCTETS:
                    early.popleft()
            else:
                connection.shake(record)
            if connection.awaits_finished:
                self._try_finished(peer, handshake)
        except DtlsError as error:
            self._fail(peer, *self._verdict(connection, error))
        self._credit -= time.thread_time() - started
        if connection.is_open:
            return self.pending.pop(peer)
        handshake.flush()
        return None

    def _try_finished(self, peer: Peer, handshake: Handshake) -> None:
        """One that cannot be read is the only sign of a wrong key. It may as well be forged, so
        the handshake goes on."""
        connection = handshake.connection
        candidates = [each for each in handshake.early if each.type == HANDSHAKE]
        for record in candidates:
            handshake.early.remove(record)
            if connection.shake(record):
                return
        if candidates and connection.claimed and not handshake.is_reported:
            handshake.is_reported = True
            cause = f"a meter at {peer[0]} has this identity, but not its key in psk_file"
            self._refuse(peer, connection.claimed, "wrong_key", cause)

    @staticmethod
    def _verdict(connection: ServerConnection, error: DtlsError) -> tuple[str, str]:
        claimed, keys = connection.claimed, connection.context.trust.keys
        if isinstance(error, CertificateError):
            return "certificate_refused", _explained(error)
        if claimed is None or claimed in keys:
            return "handshake_failed", _explained(error)
        return "unknown_identity", f"psk_file has no identity {_shown(claimed)}"

    def _fail(self, peer: Peer, reason: str, cause: str) -> None:
        if not self.pending.pop(peer).is_reported:
            self._refuse(peer, None, reason, cause)

    def tend(self) -> None:
        """Repeat what may have been lost, and give up what has taken too long."""
        now = time.monotonic()
        for peer, handshake in list(self.pending.items()):
            try:
                if now > handshake.deadline:
                    raise DtlsError(f"the handshake was not complete in {HANDSHAKE_WITHIN} s")
                if now > handshake.sent_at + _REPEAT_AFTER:
                    handshake.connection.repeat_if_due()
            except DtlsError as error:
                handshake.is_reported |= handshake.may_be_replay
                self._fail(peer, "handshake_failed", str(error))
            else:
                handshake.flush()


def _explained(error: DtlsError) -> str:
    return "; ".join([str(error), *(hint for text, hint in _HINTS.items() if text in str(error))])


def _shown(identity: bytes) -> str:
    """Firmware may have its identity and its key the wrong way round."""
    text = identity.decode(errors="replace")
    is_hex = len(text) >= 32 and not text.lower().removeprefix("0x").strip("0123456789abcdef")
    if is_hex or "\ufffd" in text or not text.isprintable():
        return f"like this one of {len(identity)} octets, which looks like a key"
    return repr(text[:64])
