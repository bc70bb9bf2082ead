"""The core, fed from a file. `decode` and `replay` run it just as the daemon does."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import cast

from mediator.captures.traffic import Choices, Datagram, Traffic
from mediator.config.load import Config
from mediator.core.fleet import Fleet
from mediator.core.intake import Intake, Policy
from mediator.core.protocols import PROTOCOLS


class Offline:
    def __init__(self, fleet: Fleet, config: Config | None, choices: Choices) -> None:
        self.fleet = fleet
        self._listeners = config.settings.listeners if config else []
        self._choices = choices
        self._intakes: dict[tuple[str, int], Intake] = {}

    def traffic(self, data: bytes) -> Traffic:
        ports = {
            each.endpoint.port: each.protocol for each in self._listeners if each.endpoint.port
        }
        return Traffic(data, self._choices, ports)

    def intake(self, datagram: Datagram) -> Intake:
        """With the policy of the listener that would have received it."""
        key = datagram.protocol, datagram.to_port
        if key not in self._intakes:
            alike = [each for each in self._listeners if each.protocol == datagram.protocol]
            alike.sort(key=lambda each: each.endpoint.port != datagram.to_port)
            policy = alike[0].policy if alike else Policy()
            policy = replace(policy, dialect=self._choices.dialect or policy.dialect)
            if not datagram.to_port:  # no real sender is known
                policy = replace(policy, allow=None, by_port=False)
            self._intakes[key] = PROTOCOLS[datagram.protocol].intake(self.fleet, policy, _resolve)
        return self._intakes[key]

    def receive(self, datagram: Datagram) -> None:
        self.intake(datagram).receive(
            [(datagram.address, datagram.port)], [datagram.octets], datagram.time
        )

    def still_held(self) -> Iterator[str]:
        for meter in self.fleet.held.meters():
            yield (
                f"meter {meter}: {self.fleet.held.count(meter)} data messages have no template that "
                "fits; include its template message, or pre-share it in the configuration"
            )


def _resolve(sender: Hashable) -> tuple[str, int]:
    return cast(tuple[str, int], sender)
