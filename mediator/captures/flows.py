"""Meter traffic from a capture: which packets are a meter's, and what the others were."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING

from mediator.captures.capture import Copies, read_packets
from mediator.captures.files import Problem, Window
from mediator.captures.likeness import IPFIX, Likeness, is_coap, is_dtls, likeness, protocol_of
from mediator.captures.packets import Packet
from mediator.captures.tally import Recent, Remark, Tally
from mediator.captures.tcp import Stream, datagram_of
from mediator.captures.traffic import Choices, Datagram
from mediator.core.protocols import PROTOCOLS
from mediator.wire.errors import MalformedError

if TYPE_CHECKING:
    from mediator.captures.coap import Bodies

_SERVICES = (53, 67, 68, 123, 137, 138, 161, 443, 546, 547, 1900, 5353, 5355, 5683, 5684)
"""So busy that some of their datagrams look like a meter's data."""
_TRUSTED, _MOST_TRUST = 2, 100
_PORTS_NAMED, _PORTS_COUNTED = 8, 1024

_COPY = Remark("read once: datagrams that were seen before, on another interface or hop")
_NO_START = Remark("left out: TCP segments in which no start of a message is known", fails=True)
_ENCRYPTED = Remark("left out: DTLS, which is encrypted, so that only the daemon can read it")
_NO_POST = Remark("left out: CoAP that is no POST, and so carries no messages")
_SNAPPED = Remark("left out: cut short by the capture's snap length")


class Flows:
    """All that is sent to a meters' port is read. On other ports, the content decides.

    The body of a CoAP POST is judged as if it had been the datagram.
    """

    def __init__(self, choices: Choices, listeners: Mapping[int, str]) -> None:
        """`listeners` are the configured ports, with their protocols."""
        self._choices, self._listeners = choices, listeners
        self._bodies: Bodies | None = None
        self._protocols = {PROTOCOLS["dtpdia"].port: "dtpdia", **listeners}
        self._ports = choices.ports or {*listeners, *(each.port for each in PROTOCOLS.values())}
        self._tally, self._copies = Tally(), Copies()
        self._trust: Recent[Hashable, int] = Recent()
        self._streams: Recent[Hashable, Stream] = Recent()
        self._left_out: Counter[str] = Counter()
        self._unchosen: Counter[str] = Counter()

    def read(self, file: Window[bytes]) -> Iterator[Datagram | Problem]:
        for packet in read_packets(file, self._tally, self._choices.contexts):
            if isinstance(packet, Problem):
                yield packet
            elif self._is_dialled(packet):
                yield from self._segment(packet, is_dialled=True)
            elif packet.sequence is None and packet.to_port in self._choices.encrypted:
                self._tally.add(_ENCRYPTED, packet.number)
            elif self._choices.ports and packet.to_port not in self._ports:
                if packet.payload:
                    is_like = likeness(packet.payload, self._protocol(packet))
                    _count(self._unchosen if is_like else self._left_out, packet)
            elif packet.sequence is not None:
                yield from self._segment(packet)
            elif is_dtls(packet.payload):
                self._tally.add(_ENCRYPTED, packet.number)
            elif self._is_coap(packet):
                yield from self._coap(packet)
            else:
                yield from self._datagram(packet)
        if self._bodies:
            self._bodies.finish()
        for stream in self._streams.values():
            yield from stream.finish()
        yield from self._tally.problems()
        yield from _summary(self._unchosen, "left out by --port, though like a meter's")
        why = (
            "left out by --port"
            if self._choices.ports
            else "left out, as unlike a meter's (--port reads them anyway)"
        )
        yield from _summary(self._left_out, why)

    def _is_dialled(self, packet: Packet) -> bool:
        is_tcp = packet.sequence is not None
        return is_tcp and packet.port in self._choices.dialled and packet.to_port not in self._ports

    def _given_protocol(self, packet: Packet) -> str | None:
        return self._choices.protocol or self._protocols.get(packet.to_port)

    def _protocol(self, packet: Packet) -> str:
        found = protocol_of(packet.payload)
        return IPFIX if found == IPFIX else self._given_protocol(packet) or found

    def _is_coap(self, packet: Packet) -> bool:
        """A listener takes only what it is configured for. Elsewhere the content decides."""
        if packet.missing:
            return False
        if packet.to_port in self._listeners:
            return packet.to_port in self._choices.coap
        return is_coap(packet.payload)

    def _coap(self, packet: Packet) -> Iterator[Datagram | Problem]:
        from mediator.captures.coap import Bodies, is_post  # noqa: PLC0415  # slow to import

        place, trust = f"packet {packet.number}", self._trust.get(_sender(packet), 0)
        is_wanted = packet.to_port in self._ports or trust >= _TRUSTED
        self._bodies = self._bodies or Bodies(self._tally)
        expected = self._given_protocol(packet) or "tinyipfix"
        if not (is_wanted or is_post(packet.payload)):
            self._leave_out(packet)
        elif not is_post(packet.payload):
            if is_coap(packet.payload):
                self._tally.add(_NO_POST, packet.number)
            else:
                yield Problem(place, "this is not CoAP, which the listener on its port expects")
        elif self._copies.is_copy(packet):
            self._tally.add(_COPY, packet.number)
        elif isinstance(
            body := self._bodies.read(packet, expected, is_wanted=is_wanted), MalformedError
        ):
            if is_wanted:
                yield Problem(place, f"request refused ({body.reason}): {body}")
            else:
                self._leave_out(packet)
        elif body is not None:
            packet = packet._replace(payload=body)
            protocol = self._protocol(packet)
            if packet.to_port in self._ports or self._is_from_meter(packet, protocol):
                yield datagram_of(packet, protocol)
            else:
                self._leave_out(packet)

    def _datagram(self, packet: Packet) -> Iterator[Datagram | Problem]:
        protocol = self._protocol(packet)
        is_chosen = packet.to_port in self._ports
        if not (is_chosen or self._is_from_meter(packet, protocol, is_busy=bool(_service(packet)))):
            self._leave_out(packet)
        elif packet.missing:
            yield Problem(f"packet {packet.number}", packet.missing)
        elif self._copies.is_copy(packet):
            self._tally.add(_COPY, packet.number)
        else:
            yield datagram_of(packet, protocol)

    def _is_from_meter(self, packet: Packet, protocol: str, *, is_busy: bool = False) -> bool:
        """A sender earns trust by sound messages, so that its broken ones are told as errors. Where
        another service `is_busy`, only a message that is certain earns any."""
        key = _sender(packet)
        found, trust = likeness(packet.payload, protocol), self._trust.get(key, 0)
        if found is Likeness.CERTAIN:
            self._trust.put(key, _MOST_TRUST)
            return True
        if trust < _TRUSTED and is_busy:
            return False
        self._trust.put(key, max(-_TRUSTED - 1, min(trust + (1 if found else -1), _MOST_TRUST)))
        return trust >= (-_TRUSTED if found else _TRUSTED)

    def _segment(self, packet: Packet, is_dialled: bool = False) -> Iterator[Datagram | Problem]:
        if not (packet.opens or packet.payload or packet.missing):
            return
        key = packet.address, packet.port, packet.to_address, packet.to_port
        if is_dialled:  # the port that names its listener is the meter's own
            packet = packet._replace(to_port=packet.port)
        stream, is_wanted = self._streams.get(key), packet.to_port in self._ports
        if stream and packet.opens and packet.sequence != stream.start:
            yield from stream.finish()
            stream = None
        stream = stream or Stream(
            packet, is_wanted, self._given_protocol(packet), self._choices.dialect, self._leave_out
        )
        stream.is_noisy = is_dialled
        if oldest := self._streams.put(key, stream):
            yield from oldest.finish()
        if packet.missing:
            self._tally.add(_SNAPPED._replace(fails=is_wanted), packet.number)
        elif packet.payload:
            yield from stream.add(packet)

    def _leave_out(self, packet: Packet, is_from_meter: bool = False) -> None:
        if is_from_meter:
            self._tally.add(_NO_START, packet.number)
        elif packet.missing:
            self._tally.add(_SNAPPED, packet.number)
        else:
            _count(self._left_out, packet)


def _sender(packet: Packet) -> Hashable:
    return packet.address, packet.to_port


def _service(packet: Packet) -> int | None:
    return next((port for port in (packet.to_port, packet.port) if port in _SERVICES), None)


def _count(counts: Counter[str], packet: Packet) -> None:
    """Answers go to ever new ports, so they are counted by where they come from."""
    is_answer = packet.port != packet.to_port and (
        0 < packet.port < min(1024, packet.to_port) or _service(packet) == packet.port
    )
    name = "UDP" if packet.sequence is None else "TCP"
    name += f" from port {packet.port}" if is_answer else f" to port {packet.to_port}"
    counts[name if name in counts or len(counts) < _PORTS_COUNTED else ""] += 1


def _summary(counts: Counter[str], why: str) -> Iterator[Problem]:
    if total := counts.total():
        named = [each for each in counts.most_common(_PORTS_NAMED) if each[0]]
        parts = [f"{name} ({count})" for name, count in named]
        if others := total - sum(count for _, count in named):
            parts.append(f"other ports ({others})")
        yield Problem(f"{total} packet" + "s" * (total > 1), f"{why}: {', '.join(parts)}", False)
