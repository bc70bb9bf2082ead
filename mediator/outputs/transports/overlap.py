"""Recognising the packets that a file already has.

A crash between a file's sync and the saving of its cursor has the last records sent again. They then
give the same octets, and those are what the file ends with.
"""

from collections.abc import Sequence


class Overlap:
    """Compares the first packets of a session with the end of its file."""

    def __init__(self, recent: bytes = b"") -> None:
        self._recent = recent
        self._at: int | None = None

    def count(self, packets: Sequence[bytes]) -> int:
        """Return how many of the session's next packets are repeats. They come before any others."""
        if not (self._recent and packets):
            return 0
        at = self._recent.rfind(packets[0]) if self._at is None else self._at
        for count, packet in enumerate(packets):
            if at < 0 or not self._recent.startswith(packet, at):
                self._recent = b""
                return count
            at += len(packet)
        self._at = at
        return len(packets)
