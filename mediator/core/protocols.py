"""The protocols that meters speak. A new one is its intake, its framer and a line here."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from mediator.core.dtpdia import DtpDiaIntake
from mediator.core.fleet import Fleet
from mediator.core.intake import Intake, Policy, Resolver
from mediator.core.tinyipfix.intake import TinyIpfixIntake
from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia.packets import PORT
from mediator.wire.framing import Framer
from mediator.wire.ipfix.framing import IpfixFramer
from mediator.wire.tinyipfix import framing as tinyipfix_framing


class Protocol(NamedTuple):
    port: int
    intake: Callable[[Fleet, Policy, Resolver], Intake]
    framer: Callable[[str | None, bool, Iterable[Layout], str | None], Framer]
    """This makes a framer. It takes the configured dialect, whether the line may add noise, and the
    sender's known layouts and dialect."""


def _ipfix_intake(fleet: Fleet, policy: Policy, resolve: Resolver) -> Intake:
    """Most gateways take no IPFIX, and so need not import it."""
    if policy.is_relayed:
        from mediator.core.ipfix.head_end import HeadEndIntake  # noqa: PLC0415

        return HeadEndIntake(fleet, policy, resolve)
    from mediator.core.ipfix.intake import IpfixIntake  # noqa: PLC0415

    return IpfixIntake(fleet, policy, resolve)


PROTOCOLS = {
    "tinyipfix": Protocol(4739, TinyIpfixIntake, tinyipfix_framing.framer),
    "dtpdia": Protocol(PORT, DtpDiaIntake, dtpdia_framing.framer),
    "ipfix": Protocol(4739, _ipfix_intake, lambda *_: IpfixFramer()),
}
