"""The core, fed from a file. `decode` and `replay` run it just as the daemon does."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import cast

from mediator.captures import kinds
from mediator.captures.files import Problem, Source
from mediator.captures.tally import Recent
from mediator.captures.traffic import Choices, Datagram
from mediator.config.load import Config
from mediator.core.fleet import Fleet
from mediator.core.intake import Intake, Policy
from mediator.core.meter import DUPLICATE_WITHIN
from mediator.core.protocols import PROTOCOLS
from mediator.listeners import LISTENERS, dials
from mediator.model.state import Entry, MeterState
from mediator.trouble.notebook import Notebook, Notice

_NAMED, _PORTS = 3, 8
_OLDEST_CAPTURE = 1_262_304_000_000
"""A capture from before 2010 was made on a machine whose clock was not set."""


class Offline:
    """Feeds a capture's datagrams to a fleet of its own, which starts with the given meters."""

    def __init__(
        self,
        config: Config | None,
        choices: Choices,
        notebook: Notebook,
        meters: Iterable[MeterState] = (),
    ) -> None:
        self.fleet, self._notebook = Fleet(meters, outlet=notebook), notebook
        self.fleet.clocks.earliest = _OLDEST_CAPTURE
        self._listeners = config.settings.listeners if config else []
        # The answers to polls are not read from a capture, so a poller's port means nothing here.
        self._listeners = [each for each in self._listeners if not each.is_polled]
        self._choices = choices
        self._intakes: dict[tuple[str, int], Intake] = {}
        self._last: Recent[Hashable, tuple[int, int]] = Recent()
        self._alike: set[str] = set()
        """Senders whose data was read twice in a row, octet for octet."""

    def read(self, source: Source) -> kinds.Traffic | kinds.Records:
        ports: dict[int, str] = {}
        dialled, coap, encrypted = set(), set(), set()
        for each in self._listeners:
            kind, port = LISTENERS[each.endpoint.scheme], each.endpoint.port
            if port and kind.is_secure:
                encrypted.add(port)
            elif port and not each.subscribes:
                ports[port] = each.protocol
                if kind.is_wrapped:
                    coap.add(port)
                if dials(each.own_keys):
                    dialled.add(port)
        choices = replace(
            self._choices, dialled=self._choices.ports or dialled, coap=coap, encrypted=encrypted
        )
        return kinds.read(source, choices, ports, self.fleet.directory)

    def intake(self, datagram: Datagram) -> Intake:
        """Return the intake for a datagram, with the policy of the listener that would have
        received it."""
        key = datagram.protocol, datagram.to_port
        if key not in self._intakes:
            alike = [each for each in self._listeners if each.protocol == datagram.protocol]
            alike.sort(key=lambda each: each.endpoint.port != datagram.to_port)
            policy = alike[0].policy if alike else Policy()
            policy = replace(policy, dialect=self._choices.dialect or policy.dialect)
            if not datagram.to_port:  # No real sender is known, and no time of arrival.
                policy = replace(policy, allow=None, by_port=False)
                self.fleet.directory.trust_clocks()
            self._intakes[key] = PROTOCOLS[datagram.protocol].intake(self.fleet, policy, _resolve)
        return self._intakes[key]

    def receive(self, datagram: Datagram) -> list[Problem | Notice]:
        """Gives a hint as a Problem that does not fail, and any other notice as it is."""
        ledger, sender = self.fleet.ledger, (datagram.address, datagram.port)
        before = ledger.duplicate + ledger.template + ledger.dropped.total()
        self._notebook.time = datagram.time / 1000
        self.intake(datagram).receive([sender], [datagram.octets], datagram.time)
        is_new_data = before == ledger.duplicate + ledger.template + ledger.dropped.total()
        last, its_time = self._last.get(sender, (None, 0))
        is_copy = last == hash(datagram.octets) and datagram.time - its_time <= DUPLICATE_WITHIN
        if is_new_data and is_copy and len(self._alike) <= _NAMED:
            self._alike.add(datagram.address)
        self._last.put(sender, (hash(datagram.octets), datagram.time))
        told: list[Problem | Notice] = []
        for notice in self._notebook.take_notices():
            if notice.details.get("reason") == "held_limit":  # `remarks` has them in one line
                continue
            if "hint" in notice.details:
                text = f"{notice.event}: {notice.details['hint']}"
                told.append(Problem(f"meter {notice.details['meter']}", text, fails=False))
            if "hint" not in notice.details or "reason" in notice.details:
                told.append(notice)
        return told

    def receive_archived(self, entry: Entry) -> None:
        """Take records that have been through a core before. They have only to be counted again."""
        self.fleet.data_sets += entry.data_sets
        self.fleet.close_batch(entry.time)

    def remarks(self) -> Iterator[Problem]:
        """Yield remarks on what the core has held back, or may have passed on twice."""
        fleet, texts = self.fleet, []
        for meter in fleet.held.meters():
            texts.append(
                f"meter {meter}: {fleet.held.count(meter)} data messages have no template that "
                "fits; include its template message, or pre-share it in the configuration"
            )
        ports = {port for _, port in self._intakes} - {e.endpoint.port for e in self._listeners}
        if self._listeners and (unheard := sorted(ports - {0})):
            named = ", ".join(map(str, unheard[:_PORTS])) + " and others" * (len(unheard) > _PORTS)
            texts.append(
                f"meters sent to ports that no listener has ({named}): that was read, but the "
                "daemon would not get it, and the configuration's profiles may not suit it"
            )
        if fleet.ledger.duplicate:
            texts.append(f"read once: {fleet.ledger.duplicate} messages that were sent again")
        repeating = {each.key: m.counter.duplicated for each, m in fleet.meters.items()}
        if self._alike or sum(repeating.values()) > fleet.ledger.duplicate:
            senders = sorted(self._alike | {key for key, count in repeating.items() if count})
            named = ", ".join(senders[:_NAMED]) + " and others" * (len(senders) > _NAMED)
            texts.append(
                f"messages of {named} may be repeats, but were read, since their Sequence Numbers "
                "do not prove it"
            )
        if count := fleet.ledger.dropped["held_limit"]:
            yield Problem(
                "", f"left out: {count} messages without a template, past the limits for held data"
            )
        yield from (Problem("", text, fails=False) for text in texts)


def _resolve(sender: Hashable) -> tuple[str, int]:
    return cast(tuple[str, int], sender)
