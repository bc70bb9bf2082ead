"""The protocols that meters speak. A new one is its intake, its framer and a line here."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from mediator.core.dtpdia import DtpDiaIntake
from mediator.core.fleet import Fleet
from mediator.core.intake import Intake, Policy, Resolver
from mediator.core.tinyipfix.intake import TinyIpfixIntake
from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia.packets import PORT
from mediator.wire.framing import Framer, Unframed
from mediator.wire.ipfix.framing import IpfixFramer
from mediator.wire.tinyipfix import framing as tinyipfix_framing


class Protocol(NamedTuple):
    port: int
    intake: Callable[[Fleet, Policy, Resolver], Intake]
    framer: Callable[[str | None, bool, Iterable[Layout], str | None], Framer] = Unframed
    """This makes a framer. It takes the configured dialect, whether the line may add noise, and the
    sender's known layouts and dialect."""
    is_terse: bool = False
    """A CoAP answer gives the reason for a refusal without its cause, as motes pay for each octet."""
    content_formats: tuple[int, ...] = (42,)
    """A CoAP request may have one of these, or none."""
    brings_names: bool = False
    """Its senders may name meters or readings, of which the configuration then knows nothing."""
    topic: str | None = None
    """An MQTT listener subscribes to this, unless it is given another."""


def _ipfix_intake(fleet: Fleet, policy: Policy, resolve: Resolver) -> Intake:
    """Most gateways take no IPFIX, and so need not import it."""
    if policy.is_relayed:
        from mediator.core.ipfix.head_end import HeadEndIntake  # noqa: PLC0415

        return HeadEndIntake(fleet, policy, resolve)
    from mediator.core.ipfix.intake import IpfixIntake  # noqa: PLC0415

    return IpfixIntake(fleet, policy, resolve)


def _senml_intake(fleet: Fleet, policy: Policy, resolve: Resolver) -> Intake:
    from mediator.core.senml import SenmlIntake  # noqa: PLC0415

    return SenmlIntake(fleet, policy, resolve)


def _lorawan_intake(server: str, fleet: Fleet, policy: Policy, resolve: Resolver) -> Intake:
    from mediator.core.lorawan import intake_for  # noqa: PLC0415

    return intake_for(server, fleet, policy, resolve)


def _network_server(name: str, topic: str) -> Protocol:
    return Protocol(4739, partial(_lorawan_intake, name), brings_names=True, topic=topic)


NETWORK_SERVERS = ("chirpstack", "things-stack")
_SENML_FORMATS = 110, 112, 50, 60
"""These are SenML in JSON and in CBOR, and plain JSON and CBOR."""

PROTOCOLS = {
    "tinyipfix": Protocol(4739, TinyIpfixIntake, tinyipfix_framing.framer, is_terse=True),
    "dtpdia": Protocol(PORT, DtpDiaIntake, dtpdia_framing.framer, is_terse=True),
    "ipfix": Protocol(4739, _ipfix_intake, lambda *_: IpfixFramer(), brings_names=True),
    "senml": Protocol(4739, _senml_intake, content_formats=_SENML_FORMATS, brings_names=True),
    "chirpstack": _network_server("chirpstack", "application/+/device/+/event/up"),
    "things-stack": _network_server("things-stack", "v3/+/devices/+/up"),
}
