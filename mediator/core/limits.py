from typing import Annotated

from pydantic import Field

from mediator.notation.settings import Count, Interval, Settings, Size


class Limits(Settings):
    """What `limits` in the configuration allows, so that no sender can use up the memory."""

    meters: Count = 250_000
    """So many meters may have a template."""
    waiting_meters: Count = 100_000
    """Senders that have data held and no template yet. They have this room to themselves."""
    templates_per_meter: Count = 128
    templates_total: Annotated[Size, Field(ge=1)] = 32 * 2**20
    """All templates may take this much memory. Those that several meters have count once."""
    readings_per_meter: Annotated[int, Field(ge=1, le=4096)] = 256
    """A meter whose readings name themselves may bring so many names."""
    ports_per_meter: Count = 64
    """The templates of so many source ports of one address are told apart."""
    held_per_meter: Annotated[Size, Field(ge=1)] = 2**20
    """This much of one meter's data may wait for a template."""
    held_total: Annotated[Size, Field(ge=1)] = 128 * 2**20
    held_age: Interval = 7 * 86400
    connections: Count = 1000
    """Each TCP, SCTP or HTTP listener may have so many connections."""
    sessions: Count = 10_000
    """Each DTLS listener may have so many sessions."""
    handshakes: Count = 500
    """Each DTLS listener may have so many handshakes that have begun and are not complete."""
    config_size: Size = 16 * 2**20
    """The configuration file, and each profile file, may be this large."""
