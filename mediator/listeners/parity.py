"""Having the kernel check a serial line's parity, and say which octets have failed.

Left to itself it passes a damaged octet on. INPCK alone turns that into a NUL, and IGNPAR drops it,
so that the next message fills the gap. Each of these gives a wrong reading. PARMRK keeps the octet
in its place and marks it, as termios(3) describes.
"""

import re
import termios

_ESCAPE = re.compile(rb"\xff(?:(?P<intact>\xff)|\0(?P<damaged>.)|(?P<unfinished>\0?\Z))", re.DOTALL)


def mark_errors(descriptor: int) -> None:
    """Switch the marks on, and discard what has come without them. Raises termios.error."""
    settings = termios.tcgetattr(descriptor)
    settings[0] &= ~(termios.IGNPAR | termios.ISTRIP | termios.IGNBRK | termios.BRKINT)
    settings[0] |= termios.INPCK | termios.PARMRK
    termios.tcsetattr(descriptor, termios.TCSANOW, settings)
    termios.tcflush(descriptor, termios.TCIFLUSH)


class Marks:
    """Takes the marks out of what is read: `ff 00` comes before a damaged octet, and an intact `ff`
    is doubled. A read may end inside either."""

    def __init__(self) -> None:
        self._unfinished = b""

    def remove(self, read: bytes) -> tuple[bytes, list[int]]:
        """Return the line's own octets, and the offsets of the damaged ones among them."""
        marked, octets, damaged, at = self._unfinished + read, bytearray(), [], 0
        self._unfinished = b""
        for escape in _ESCAPE.finditer(marked):
            octets += marked[at : escape.start()]
            at = escape.end()
            if escape.lastgroup == "unfinished":
                self._unfinished = escape[0]
                continue
            if escape.lastgroup == "damaged":
                damaged.append(len(octets))
            octets.append(marked[at - 1])
        return bytes(octets + marked[at:]), damaged
