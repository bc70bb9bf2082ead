"""The core, fed from a file. `decode` and `replay` run it just as the daemon does."""

import argparse
from collections.abc import Hashable
from dataclasses import replace
from typing import cast

from mediator.captures.traffic import Datagram, Traffic
from mediator.cli.common import complain
from mediator.config.load import Config
from mediator.core.fleet import Fleet
from mediator.core.intake import Intake, Policy
from mediator.core.protocols import PROTOCOLS


class Offline:
    def __init__(self, fleet: Fleet, config: Config | None, options: argparse.Namespace) -> None:
        self.fleet = fleet
        self._listeners = config.settings.listeners if config else []
        self._options = options
        self._intakes: dict[tuple[str, int], Intake] = {}

    def traffic(self, data: bytes) -> Traffic:
        ports = {
            each.endpoint.port: each.protocol for each in self._listeners if each.endpoint.port
        }
        return Traffic(data, self._options, ports)

    def intake(self, datagram: Datagram) -> Intake:
        """With the policy of the listener that would have received it."""
        key = datagram.protocol, datagram.to_port
        if key not in self._intakes:
            alike = [each for each in self._listeners if each.protocol == datagram.protocol]
            alike.sort(key=lambda each: each.endpoint.port != datagram.to_port)
            policy = alike[0].policy if alike else Policy()
            policy = replace(policy, dialect=self._options.dialect or policy.dialect)
            if not datagram.to_port:  # no real sender is known
                policy = replace(policy, allow=None, by_port=False)
            self._intakes[key] = PROTOCOLS[datagram.protocol].intake(self.fleet, policy, _resolve)
        return self._intakes[key]

    def receive(self, datagram: Datagram) -> None:
        self.intake(datagram).receive(
            [(datagram.address, datagram.port)], [datagram.octets], datagram.time
        )

    def report_held(self) -> None:
        for meter in self.fleet.held.meters():
            complain(
                f"meter {meter}: {self.fleet.held.count(meter)} data messages have no template that "
                "fits; include its template message, or pre-share it in the configuration"
            )


def _resolve(sender: Hashable) -> tuple[str, int]:
    return cast(tuple[str, int], sender)
