"""Finding out that several exporters send from one address, and so are taken for one meter.

A new port proves nothing, since a mote takes one at each boot, and some take one for each message.
What shows a second exporter is a port that is left, and later goes on where it had stopped. Only a
change of port comes here, so a meter that keeps its port costs nothing.
"""

from array import array

REMEDY = "to tell its ports apart, set identify_by: address_and_port on the listener"

_PORTS = 64
_SURE_AFTER = 3
"""A straggler from before a reboot makes two ports seem to go on, once each."""


class Ports:
    """The ports that one meter has left, each with a number that says where it stopped."""

    __slots__ = ("_numbers", "_ports", "_signs", "is_shared")

    def __init__(self) -> None:
        self._ports, self._numbers = array("H"), array("H")
        self._signs = 0
        self.is_shared = False
        """Several exporters have been seen to take turns."""

    def change(self, old: int, number: int, new: int) -> int | None:
        """Note that the `old` port has stopped at this 16-bit number. Return where the `new` one
        had stopped, or None if it is not known."""
        stopped_at = None
        if new in self._ports:
            at = self._ports.index(new)
            del self._ports[at]
            stopped_at = self._numbers.pop(at)
        else:
            self.doubt()
        self._ports.append(old)
        self._numbers.append(number)
        del self._ports[:-_PORTS], self._numbers[:-_PORTS]
        return stopped_at

    def doubt(self) -> None:
        """Count the signs anew, because one exporter would explain what has happened."""
        self._signs = 0

    def note_sign(self) -> bool:
        """Note that a port has gone on by itself. Return True the first time that this is sure."""
        self._signs += 1
        if self.is_shared or self._signs < _SURE_AFTER:
            return False
        self.is_shared = True
        return True
