"""TinyIPFIX (RFC 8272), in the dialects of real meters."""

from mediator.wire.tinyipfix.dialects import DIALECTS

DIALECT_NAMES = tuple(DIALECTS)
"""Outside the TinyIPFIX folders a dialect is only its name."""
