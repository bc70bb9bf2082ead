"""The bodies of a capture's CoAP POSTs, as a coap:// listener would have taken them."""

from collections.abc import Hashable

from mediator.captures.packets import Packet
from mediator.captures.tally import Recent, Remark, Tally
from mediator.core.protocols import PROTOCOLS
from mediator.listeners.posts import Answer, Posts
from mediator.listeners.recent import key_of
from mediator.wire import coap
from mediator.wire.errors import MalformedError

_REPEAT = Remark("read once: CoAP requests that were sent again")
_UNFINISHED = Remark("left out: the starts of CoAP bodies whose last block never came")
_ACKNOWLEDGEMENT = 0x60
"""From here on, a first octet has the type ACK or RST (RFC 7252 section 3)."""
_POST = b"\x02"


def is_post(datagram: bytes) -> bool:
    """Tell by its header alone. Requests for other things, and all answers, carry no messages."""
    return datagram[1:2] == _POST and datagram[0] < _ACKNOWLEDGEMENT


class Bodies:
    """Counts a retransmission once and joins blocks, by the capture's own clock."""

    def __init__(self, tally: Tally) -> None:
        self._tally, self._seconds = tally, 0.0
        self._posts = Posts(lambda: self._seconds)
        self._unfinished: Recent[Hashable, tuple[Remark, int]] = Recent()
        """For each body that has begun, this has what to say of it and its first packet's number."""

    def read(
        self, packet: Packet, protocol: str, *, is_wanted: bool
    ) -> bytes | MalformedError | None:
        """Return the body that a POST completes, or why a listener would refuse it, or else None.

        If it `is_wanted`, it is known to be a meter's, so a body that stays unfinished is a fault.
        """
        self._seconds, channel = packet.time / 1000, (packet.address, packet.port)
        key = key_of(channel, packet.payload)
        if self._posts.answer_to(key):
            self._tally.add(_REPEAT, packet.number)
            return None
        try:
            request = coap.read_request(packet.payload, PROTOCOLS[protocol].content_formats)
            assert isinstance(request, coap.Request)
            body = self._posts.add(key, channel, request, Answer())
        except MalformedError as error:
            return error
        if block := request.block:
            whose = channel, request.resource
            if block.number == 0:
                self._give_up(self._unfinished.pop(whose, None))
                start = _UNFINISHED._replace(fails=is_wanted), packet.number
                self._give_up(self._unfinished.put(whose, start))
            if not block.more:
                self._unfinished.pop(whose, None)
        return body

    def finish(self) -> None:
        for start in self._unfinished.values():
            self._give_up(start)

    def _give_up(self, start: tuple[Remark, int] | None) -> None:
        if start:
            self._tally.add(*start)
