"""The protocols that meters speak. A new one is its intake, its framer and a line here."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from mediator.core.dtpdia import DtpDiaIntake
from mediator.core.intake import Intake
from mediator.core.tinyipfix.intake import TinyIpfixIntake
from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia.packets import PORT
from mediator.wire.framing import Framer
from mediator.wire.tinyipfix import framing as tinyipfix_framing


class Protocol(NamedTuple):
    port: int
    intake: type[Intake]
    framer: Callable[[str | None, bool, Iterable[Layout], str | None], Framer]
    """This makes a framer. It takes the configured dialect, whether the line may add noise, and the
    sender's known layouts and dialect."""


PROTOCOLS = {
    "tinyipfix": Protocol(4739, TinyIpfixIntake, tinyipfix_framing.framer),
    "dtpdia": Protocol(PORT, DtpDiaIntake, dtpdia_framing.framer),
}
