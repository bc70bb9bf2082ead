"""Where one listener's messages enter the core."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.model.identity import Identity, is_authenticated
from mediator.model.matching import MatchTable, Prefix

Resolver = Callable[[Hashable], tuple[str, int]]
"""It turns a listener's token for a sender into the sender's address and port."""
Replies = list[tuple[Hashable, bytes]]


@dataclass(frozen=True)
class Policy:
    dialect: str | None = None
    by_port: bool = False
    allow: Sequence[Prefix] | None = None
    corrections: bool = False
    is_reliable: bool = False
    """Its transport neither loses nor reorders messages."""
    is_relayed: bool = False
    payload: str = "decoded"
    """This says what to read of a LoRaWAN uplink."""

    def allows(self, address: str) -> bool:
        """Tell whether an address may send. An authenticated meter always may, because its listener
        has already checked where it comes from."""
        return (
            self.allow is None or any(self._allowed.covering(address)) or is_authenticated(address)
        )

    @cached_property
    def _allowed(self) -> MatchTable[bool]:
        return MatchTable(dict.fromkeys(self.allow or (), True))


class Intake(ABC):
    """Reads one listener's messages into the fleet. Each protocol has a subclass."""

    knows_repeats = False
    """It takes no message twice, even after a kill, so its listener need not remember any."""

    def __init__(self, fleet: Fleet, policy: Policy, resolve: Resolver) -> None:
        self.fleet = fleet
        self.policy = policy
        self.resolve = resolve

    @abstractmethod
    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        """Read datagrams, or messages that a framer has cut from a stream."""

    def cut(self, body: bytes) -> Sequence[Any]:
        """Cut a whole body into pieces for `take`. This runs in a thread, so it touches no state.

        Raises MalformedError, and then nothing of the body is kept.
        """
        return [body]

    def take(self, sender: Hashable, piece: Any, now: int) -> None:
        """Take one piece of a body. If that sets the ledger's `refusal`, the rest is not taken.

        When a refused body is sent again, it goes on from the piece that was refused.
        """
        self.receive([sender], [piece], now)

    def blame(self, sender: Identity, body: bytes) -> Identity:
        """Return the meter whose problem it is that a body cannot be cut."""
        return sender

    def prompt(self, sender: Hashable, since: int, now: int) -> bytes:
        """Return what to say to a stream's sender that has not sent all that is expected `since`
        then."""
        return b""

    def expect_again(self, sender: Hashable) -> None:
        """The sender has been told that its message was not taken. So its next try must not pass
        for a copy that the radio has made."""
        identity = self.identify(*self.resolve(sender))
        if meter := self.fleet.meters.get(identity) or self.fleet.waiting.get(identity):
            meter.last_data = meter.last_bundle = b""

    def close(self) -> None:  # noqa: B027
        """Let go of the fleet, because the listener is gone or has another policy."""

    def reject(self, sender: Identity, reason: str, cause: object) -> None:
        """Account for input that never became a message."""
        self.fleet.ledger.received += 1
        self.fleet.ledger.drop(sender, reason, cause)

    def check_allowed(self, address: str) -> None:
        if self.policy.allow is not None and not self.policy.allows(address):
            raise RefusedError("not_allowed", "the address is not in the listener's allow list")

    def find(self, address: str, port: int, now: int, source: str | None = None) -> Meter:
        return self.fleet.find(self.identify(address, port, source), now)

    def identify(self, address: str, port: int, source: str | None = None) -> Identity:
        return Identity.of(address, port if self.policy.by_port else None, source)
