"""What the configuration's `journal` allows the store."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class Limits:
    """The parts of the store share one of these, so a reload reaches them all. Until the
    configuration is read, nothing is evicted or given up."""

    max_size: int = 2**62
    """The journal may take so many octets on the disk."""
    memory: int = 2**25
    """While the disk takes nothing, so many octets of records may wait in memory."""
    promised_until: int = 0
    """Records before this position may have been acknowledged to their senders. Until they are
    delivered, a full journal turns new ones away and evicts none."""
    syncs_before_answer: bool = True
    """A record is acknowledged to its sender only when a power cut cannot take it."""
    keep_removed: float = math.inf
    """The place of a removed output is kept for so many seconds."""
    sync_after: float = 0.5
    """A record that an output still needs is left unsynced for so many seconds."""
