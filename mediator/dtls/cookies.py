"""The cookies by which a peer shows that it hears us (RFC 6347 section 4.2.1).

A mote with a weak generator sends the same random after every boot, so the random cannot tell a
new handshake from a replay of an old one. The cookie does: it starts with a *turn*, which counts
the peer's handshakes. A first hello is given the turn after that of the peer's latest handshake,
and a cookie whose turn has been taken starts nothing. No state is kept for that but the hello that
began a handshake or a session.
"""

import hmac
import secrets
import time

from mediator.dtls.records import Hello

_PERIOD = 120
"""A cookie is good for at least so many seconds, and at most for twice that."""
_TURN, _DIGEST = 5, 11
"""A cookie's parts have so many octets. Some motes have room for only 16."""


def turn_of(hello: Hello | None) -> int:
    """Return the turn that a hello's cookie states, or 0 if there is none."""
    return int.from_bytes(hello.cookie[:_TURN]) if hello else 0


class Cookies:
    """Makes and checks the cookies of one listener.

    `latest` is the hello that began the peer's latest handshake or session, if one is known.
    """

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(32)

    def make(self, peer: tuple[str, int], hello: Hello, latest: Hello | None) -> bytes:
        return self._cookie(peer, hello, turn_of(latest) + 1, age=0)

    def admits(self, peer: tuple[str, int], hello: Hello, latest: Hello | None) -> bool:
        """Tell whether the hello may start a handshake."""
        turn = turn_of(hello)
        if hello.is_first or turn <= turn_of(latest):
            return False
        own = (self._cookie(peer, hello, turn, age) for age in (0, 1))
        return any(hmac.compare_digest(hello.cookie, each) for each in own)

    def _cookie(self, peer: tuple[str, int], hello: Hello, turn: int, age: int) -> bytes:
        period = int(time.monotonic() // _PERIOD) - age
        content = f"{peer} {period} {turn} ".encode() + hello.random
        return turn.to_bytes(_TURN) + hmac.digest(self._secret, content, "sha256")[:_DIGEST]
