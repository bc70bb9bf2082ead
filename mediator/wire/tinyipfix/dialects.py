"""How real meters write the body of a message. `detection` tells which of these a message is in."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, eq=False)
class Dialect:
    name: str
    template_lookup: int
    data_lookup: int
    template_set_header: bool
    data_set_header: bool
    """Without one, data is *bare*: the body is just records, and may look like anything."""
    id_octets: int
    """Of Template ID, and of Field Count."""
    length_octets: int
    """Of Field Length."""
    counts_templates: bool | None
    """Whether a template message advances the Sequence Number; None if that varies."""

    @property
    def id_offset(self) -> int:
        return 128 if self.id_octets == 1 else 0


# fmt: off
#                     name           Lookups  Set Headers   octets  counts
RFC8272     = Dialect("rfc8272",     1, 2,    True,  True,  1, 2,   None)
TINYOS      = Dialect("tinyos",      1, 2,    False, False, 2, 2,   None)
MICROPYTHON = Dialect("micropython", 0, 0,    True,  True,  1, 1,   True)
ARDUINO     = Dialect("arduino",     1, 3,    False, True,  1, 2,   False)
# fmt: on
DIALECTS = {dialect.name: dialect for dialect in (RFC8272, TINYOS, MICROPYTHON, ARDUINO)}
"""In the order in which they are tried."""
