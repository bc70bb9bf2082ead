"""What an MQTT broker sends to a subscriber, and the rules of topic filters.

The section numbers are those of MQTT 5. A packet may have 256 MiB, and libraries gather it whole
before they show it. Here a payload that is too large is passed over as it comes.
"""

from typing import NamedTuple

from mediator.wire.errors import MalformedError

LARGEST = 64 * 1024
"""A message's payload, together with its properties, may have so many octets."""
PING, PING_ANSWER = b"\xc0\0", b"\xd0\0"

_PUBLISH, _PUBACK = 3, b"\x40\2"
_REPEAT, _QUALITY, _RETAINED = 8, 6, 1
_SHARED = "$share/"


class Publication(NamedTuple):
    """A PUBLISH packet (section 3.3)."""

    topic: str
    payload: bytes
    packet_id: int
    """This is 0 at QoS 0, where nothing is acknowledged or sent again."""
    is_repeat: bool = False
    """The broker has tried to send it before."""
    is_retained: bool = False
    """It comes because of a subscription, and was published at some time before that."""
    left_out: int = 0
    """If it is too large, so many octets were passed over, and its payload is empty."""


class Splitter:
    """Cuts a broker's stream into publications, and into other packets as they were sent."""

    def __init__(self, *, has_properties: bool) -> None:
        self._has_properties = has_properties
        self._rest = b""
        self._to_skip = 0
        self._skipped: Publication | None = None

    def feed(self, octets: bytes) -> list[Publication | bytes]:
        """Raises MalformedError, and then the stream is of no more use."""
        found: list[Publication | bytes] = []
        buffer, at = self._rest + octets, 0
        while True:
            if self._skipped:
                step = min(self._to_skip, len(buffer) - at)
                at, self._to_skip = at + step, self._to_skip - step
                if self._to_skip:
                    break
                found.append(self._skipped)
                self._skipped = None
            if not (header := _variable_integer(buffer, at + 1)):
                break
            length, start = header
            end = start + length
            if buffer[at] >> 4 != _PUBLISH:
                if length > LARGEST:
                    raise _not_mqtt(f"a packet that is no message has {length} octets")
                if end > len(buffer):
                    break
                found.append(buffer[at:end])
                at = end
            elif not (message := self._publication(buffer, buffer[at], start, end)):
                break
            elif message.left_out:
                self._skipped, self._to_skip = message, end - at
            else:
                found.append(message)
                at = end
        self._rest = buffer[at:]
        return found

    def _publication(self, buffer: bytes, flags: int, start: int, end: int) -> Publication | None:
        """Return None until enough of it has come."""
        if (quality := (flags & _QUALITY) >> 1) > 1:
            raise _not_mqtt(f"a message has QoS {quality}, though QoS 1 was asked for")
        if start + 2 > len(buffer):
            return None
        topic_end = start + 2 + int.from_bytes(buffer[start : start + 2])
        if (at := topic_end + 2 * quality) > end:
            raise _not_mqtt("a topic is longer than its packet")
        left_out = end - at if end - at > LARGEST + self._has_properties else 0
        if (at if left_out else end) > len(buffer):
            return None
        packet_id = int.from_bytes(buffer[topic_end:at])
        if self._has_properties and not left_out:
            properties = _variable_integer(buffer, at)
            if not properties or (at := sum(properties)) > end:
                raise _not_mqtt("a message's properties are longer than its packet")
        return Publication(
            buffer[start + 2 : topic_end].decode(errors="replace"),
            b"" if left_out else buffer[at:end],
            packet_id,
            bool(flags & _REPEAT),
            bool(flags & _RETAINED),
            left_out,
        )


def _variable_integer(buffer: bytes, at: int) -> tuple[int, int] | None:
    """Return its value and its end, or None if it is not yet whole (section 1.5.5)."""
    value = 0
    for shift in (0, 7, 14, 21):
        if at >= len(buffer):
            return None
        value |= (buffer[at] & 0x7F) << shift
        at += 1
        if buffer[at - 1] < 0x80:
            return value, at
    raise _not_mqtt("a length has more than four octets")


def _not_mqtt(cause: str) -> MalformedError:
    return MalformedError("not_mqtt", cause)


def acknowledgement(packet_id: int) -> bytes:
    return _PUBACK + packet_id.to_bytes(2)


def levels_of(topic_filter: str) -> list[str]:
    """A shared subscription's `$share/NAME/` is no part of what it matches (section 4.8.2)."""
    return topic_filter.split("/")[2 if topic_filter.startswith(_SHARED) else 0 :]


def is_filter(text: str) -> bool:
    """A wildcard must be a whole level, and `#` the last (section 4.7.1)."""
    levels = levels_of(text)
    is_whole = all(each in ("+", "#") or not {"+", "#"} & set(each) for each in text.split("/"))
    return is_whole and "#" not in text[:-1] and levels not in ([], [""])


def matches(levels: list[str], topic: str) -> bool:
    """Tell whether the levels of a filter match a topic. A wildcard in that is only text."""
    parts = topic.split("/")
    for at, level in enumerate(levels):
        if level == "#":
            return True
        if at == len(parts) or level not in ("+", parts[at]):
            return False
    return len(levels) == len(parts)


def overlap(one: str, other: str) -> bool:
    """Tell whether some topic matches both filters."""
    first, second = levels_of(one), levels_of(other)
    if {first[0][:1], second[0][:1]} in ({"$", "+"}, {"$", "#"}):  # See section 4.7.2.
        return False
    for pair in zip(first, second, strict=False):
        if "#" in pair:
            return True
        if "+" not in pair and pair[0] != pair[1]:
            return False
    return first[len(second) :] + second[len(first) :] in ([], ["#"])
