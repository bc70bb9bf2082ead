"""Knowing a message that a broker sends again, because our acknowledgement has not reached it.

Such a message has the flag DUP and its old Packet Identifier (MQTT 5 section 4.4). The flag alone
proves nothing, for the first try may never have been stored. Nor do the octets, for a meter may
publish the same twice. So each message's identifier and digest are stored with its records, until
the broker is known to have read the acknowledgement.
"""

from base64 import b64decode, b64encode
from collections import OrderedDict
from hashlib import blake2s

from mediator.wire.mqtt import Publication

_MARK = 9
"""A mark has a Packet Identifier of two octets, and then a digest."""


class Repeats:
    """Has a mark for each message that was taken and may come again, in the order of their coming."""

    def __init__(self, text: str | None = None) -> None:
        octets = b64decode(text or "")
        marks = (octets[at : at + _MARK] for at in range(0, len(octets), _MARK))
        self._marks = OrderedDict((mark[:2], mark) for mark in marks)
        self._numbers: dict[bytes, int] = {}
        """This says which message of this run has made each mark. A stored one has no number."""
        self._count = 0
        self.settled = 0
        """This is the number of the connection's latest message that was no repeat. Repeats come
        first, so none that was marked before it is still to come."""

    @property
    def text(self) -> str | None:
        return b64encode(b"".join(self._marks.values())).decode() or None

    @property
    def size(self) -> int:
        return len(self._marks) * _MARK

    def is_new(self, message: Publication) -> bool:
        """Mark a message, and tell whether it has not been taken before."""
        key = message.packet_id.to_bytes(2)
        content = message.topic.encode() + b"\0" + message.payload
        mark = key + blake2s(content, digest_size=_MARK - 2).digest()
        was_marked = self._marks.pop(key, None) == mark
        self._count += 1
        self._marks[key], self._numbers[key] = mark, self._count
        if not message.is_repeat:
            self.settled = self._count
        return not (message.is_repeat and was_marked)

    def forget_until(self, settled: int) -> None:
        """The broker has read the acknowledgements of all messages up to this number."""
        while settled and self._marks:
            if self._numbers.get(key := next(iter(self._marks)), 0) > settled:
                break
            del self._marks[key]
            self._numbers.pop(key, None)

    def begin(self, *, has_session: bool) -> None:
        """A connection begins. Any marked message may come again, unless the session is new."""
        self.settled = 0
        if not has_session:
            self._marks.clear()
            self._numbers.clear()
