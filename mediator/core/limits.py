from typing import Annotated

from pydantic import Field

from mediator.notation.settings import Count, Interval, Settings, Size


class Limits(Settings):
    meters: Count = 250_000
    """Meters that have a template."""
    waiting_meters: Count = 100_000
    """Senders that have data held and no template yet. They have this room to themselves."""
    templates_per_meter: Count = 128
    templates_total: Annotated[Size, Field(ge=1)] = 32 * 2**20
    """The memory of all templates. Those that several meters have count once."""
    ports_per_meter: Count = 64
    """Source ports of one address whose templates are told apart."""
    held_per_meter: Annotated[Size, Field(ge=1)] = 2**20
    """Data that waits for a template."""
    held_total: Annotated[Size, Field(ge=1)] = 128 * 2**20
    held_age: Interval = 7 * 86400
    connections: Count = 1000
    """On each TCP or SCTP listener."""
    sessions: Count = 10_000
    """On each DTLS listener."""
    handshakes: Count = 500
    """That have begun and are not complete, on each DTLS listener."""
    config_size: Size = 16 * 2**20
    """Of the configuration file, and of each profile file."""
