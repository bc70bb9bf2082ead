"""Recognising the packets that a file already has.

A crash between a file's sync and the saving of its cursor has the last records sent again. They then
give the same octets, and those are what the file ends with, or the files that were rotated before it.
"""

from collections.abc import Sequence


class Overlap:
    """Compares the first packets of a session with what was last written."""

    def __init__(self, recent: bytes = b"", header: bytes = b"") -> None:
        """If the session begins a file, its first packet starts with the `header`."""
        self._recent, self._header = recent, header
        self._at: int | None = None
        self._is_first = True

    def without_repeats(self, packets: Sequence[bytes], *, is_meant: bool) -> Sequence[bytes]:
        """Return the session's next packets, less any repeats. Those come before all others, and the
        header goes on to the first packet that stays. In a resend a repeat `is_meant`, and stays."""
        if not (self._recent and packets):
            return packets
        if self._is_first:
            packets, self._is_first = [packets[0].removeprefix(self._header), *packets[1:]], False
        if not is_meant:
            packets = packets[self._count(packets) :]
        if packets:
            packets, self._header = [self._header + packets[0], *packets[1:]], b""
        return packets

    def _count(self, packets: Sequence[bytes]) -> int:
        at = self._recent.rfind(packets[0]) if self._at is None else self._at
        for count, packet in enumerate(packets):
            if at < 0 or not self._recent.startswith(packet, at):
                self._recent = b""
                return count
            at += len(packet)
        self._at = at
        return len(packets)
