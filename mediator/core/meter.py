"""One meter: its templates, its counter and when it was heard."""

from collections.abc import Hashable

from mediator.core.counter import MessageCounter
from mediator.core.crowd import Crowd
from mediator.core.ports import Ports
from mediator.core.rhythm import SHORTEST_LONG_GAP, Heard
from mediator.core.timestamps import Timestamps
from mediator.model.identity import Identity
from mediator.model.rules import Rule
from mediator.model.state import MeterState
from mediator.model.template import NAMED, NO_TEMPLATES, Layout, Templates
from mediator.trouble.kinds import Kind
from mediator.wire.tinyipfix.shortcut import Shortcut

DUPLICATE_WITHIN = 2000


class Meter:
    """One meter, or a sender that may become one, while the daemon runs.

    `state` is the part that is stored. The rest is learnt again after a start. There may be a
    million meters, so each slot counts.
    """

    __slots__ = (
        "advised",
        "counter",
        "crowd",
        "device_state",
        "domain",
        "domain_is_configured",
        "doubted_at",
        "first_heard",
        "identity",
        "ids",
        "info",
        "last_bundle",
        "last_data",
        "last_data_time",
        "last_heard",
        "last_port",
        "latest",
        "messages",
        "other_ports",
        "port",
        "ports",
        "review_at",
        "rhythm",
        "rule",
        "sender",
        "shortcut",
        "templates",
        "timestamps",
    )

    def __init__(self, state: MeterState) -> None:
        (
            self.identity,
            self.domain,
            self.domain_is_configured,
            self.port,
            self.templates,
            self.other_ports,
            self.info,
            self.first_heard,
            self.last_heard,
            self.messages,
            counter,
            self.device_state,
            self.latest,
            self.rhythm,
        ) = state
        self.review_at = 0
        """A message after this time may have ended a long gap. It is 0 until the meter has been
        heard since the daemon started."""
        self.counter = MessageCounter(counter)
        self.rule: Rule | None = None
        """Looked up when the meter is first heard under a configuration."""
        self.advised: tuple[Kind, ...] = ()
        """The log has given these hints for it."""
        self.ids: tuple[bytes, ...] = ()
        """Its last message with any node IDs had these."""
        self.crowd: Crowd | None = None
        self.ports: Ports | None = None
        """It has this once its data has come from a second port."""
        self.doubted_at = -1
        """The message with this number was the last to speak against a guess at its dialect."""
        self.last_data = self.last_bundle = b""
        """They are kept to recognise a repeat. A bundle is a datagram of several messages, and is
        repeated as a whole."""
        self.last_data_time = self.last_port = 0
        self.timestamps: Timestamps | None = None
        """Only a DTP/DIA source has these."""
        self.sender: Hashable = None
        self.shortcut: Shortcut | None = None

    @staticmethod
    def new(identity: Identity, now: int) -> "Meter":
        """Make a sender that is not yet a meter: it has domain 0 until it has a template."""
        meter = Meter(
            MeterState(identity, 0, False, 0, NO_TEMPLATES, None, None, now, now, 0, (0,) * 6)
        )
        meter.review_at = now + SHORTEST_LONG_GAP
        return meter

    @property
    def state(self) -> MeterState:
        return MeterState(
            self.identity,
            self.domain,
            self.domain_is_configured,
            self.port,
            self.templates,
            self.other_ports,
            self.info,
            self.first_heard,
            self.last_heard,
            self.messages,
            self.counter.state,
            self.device_state,
            self.latest,
            self.rhythm,
        )

    @property
    def heard(self) -> Heard:
        return Heard(self.messages, self.last_heard - self.first_heard, self.rhythm)

    def hear(self, now: int) -> None:
        """Count a message."""
        if now > self.review_at:
            self.review(now)
        self.last_heard = now
        self.messages += 1

    def review(self, now: int) -> None:
        """Learn from the gap that a message ends, before that message is counted. No gap that ends
        before the next review can be long, so the messages until then need no more than a glance."""
        heard = self.heard
        self.rhythm = heard.after(now - self.last_heard, was_listening=self.review_at > 0)
        self.review_at = now + heard.long_gap

    @property
    def has_sent_data(self) -> bool:
        """Some meters exist only by their data, as motes do, and may have no counter. An IPFIX
        exporter's domain has a key like a mote's, but templates of its own."""
        if self.counter.has_counted or self.identity.site or self.templates.dialect == NAMED:
            return True
        return self.identity.is_mote and self.templates is NO_TEMPLATES

    def all_templates(self) -> list[Templates]:
        own = [] if self.templates is NO_TEMPLATES else [self.templates]
        return [*own, *self.other_ports.values()] if self.other_ports else own

    def templates_of(self, port: int) -> Templates:
        """Return what this port has announced, or else what the meter announced last."""
        if self.other_ports and port in self.other_ports:
            return self.other_ports[port]
        return self.templates

    def remember(self, port: int, new: Templates, ports: int) -> None:
        """Make these a port's templates, and keep those of other ports, up to `ports` in all."""
        current = self.templates
        if port != self.port and (current.layouts or self.other_ports):
            # Replaced, never changed: the store's thread may be using the old one.
            others = {
                **(self.other_ports or {}),
                **({self.port: current} if current.layouts else {}),
            }
            others.pop(port, None)
            self.other_ports = dict(list(others.items())[max(0, len(others) - ports + 1) :])
        self.port, self.templates = port, new

    def layout(self, port: int, template_id: int) -> Layout | None:
        """An announced template wins over a pre-shared one."""
        return (
            self.templates_of(port).layouts.get(template_id)
            or self.templates.layouts.get(template_id)
            or (self.rule.templates.get(template_id) if self.rule else None)
        )

    def count_data(
        self, message: bytes, port: int, sequence: int, modulus: int, records: int, now: int
    ) -> int | None:
        """Return the unwrapped Sequence Number, or None if the radio repeated the message."""
        counter, silence = self.counter, abs(now - self.last_data_time)
        is_copy = port == self.last_port and (
            message == self.last_data
            or (message in self.last_bundle and (sequence - counter.value) % modulus != 1)
        )
        if is_copy and silence <= DUPLICATE_WITHIN and counter.is_advancing:
            counter.duplicated += 1
            if self.crowd and self.crowd.latest:
                self.crowd.latest.duplicated += 1
            return None
        self.last_data, self.last_port, self.last_data_time = message, port, now
        return counter.count_data(sequence, modulus, records, silence, is_copy)
