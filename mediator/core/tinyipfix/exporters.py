"""Whether the ports of one address are several exporters, as far as their Sequence Numbers show."""

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.core.ports import Ports
from mediator.core.tinyipfix.hints import give_hints
from mediator.wire.tinyipfix.header import read_header

_NEAR = 64
_BOOT_VALUES = 2  # Meters start counting at 0 or 1.


def notice_port(fleet: Fleet, meter: Meter, old_port: int, old_message: bytes) -> None:
    """Weigh a meter's latest data message, which came from another port than the one before."""
    if fleet.rule_of(meter).split_by:  # The records themselves say whose they are.
        return
    port, header = meter.last_port, read_header(meter.last_data)
    before = read_header(old_message).sequence
    ports = meter.ports = meter.ports or Ports()
    if (stopped_at := ports.change(old_port, before, port)) is None:
        return
    own_step = (header.sequence - stopped_at) % header.modulus
    common_step = (header.sequence - before) % header.modulus
    if own_step == 0:
        # Its counter stands still. Had it rebooted, it would have been the last to send a template.
        goes_on = port in (meter.other_ports or ())
    elif header.sequence < _BOOT_VALUES or 0 < common_step < own_step <= _NEAR:
        # It has rebooted, or one counter runs through both ports.
        goes_on = False
        ports.doubt()
    else:
        goes_on = own_step <= _NEAR
    if goes_on and ports.note_sign():
        give_hints(fleet, meter)
