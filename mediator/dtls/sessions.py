"""The open sessions of a listener, by where their meters are."""

import itertools
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from mediator.dtls.connection import ServerConnection
from mediator.dtls.handshakes import Peer, Send
from mediator.dtls.records import STRIDE, Hello, Record
from mediator.dtls.trust import Credential

_WINDOW, _MARK = 64, 4
_REMEMBERED = 10_000


@dataclass(eq=False, slots=True)
class Session:
    peer: Peer
    """Its newest sound record came from here. The port may change, but never the address."""
    credential: Credential
    connection: ServerConnection
    hello: Hello | None
    """Its handshake began with this. It is None once the session has left that port."""
    send: Send | None
    """This sends to `peer`. It is None while another session has that port."""
    sender: Peer = ("", 0)
    """The sink knows its records by this, wherever they come from."""
    number: int = field(default_factory=itertools.count().__next__)
    highest: int = 0
    """No sound record has had a higher sequence number."""
    _marks: bytearray = field(default_factory=lambda: bytearray(_WINDOW * _MARK))
    """These are the last octets of its latest records. OpenSSL drops a replay and another
    session's record alike, but only the second is a loss."""

    def flush(self) -> None:
        for datagram in self.connection.datagrams():
            if self.send:
                self.send(datagram)

    def note(self, record: Record) -> None:
        at = record.sequence % _WINDOW * _MARK
        self._marks[at : at + _MARK] = record.octets[-_MARK:]

    def has_read(self, record: Record) -> bool:
        """Tell whether this is a copy of one of its latest records."""
        at = record.sequence % _WINDOW * _MARK
        is_old = record.sequence <= self.highest
        return is_old and self._marks.startswith(record.octets[-_MARK:], at)


class Sessions:
    """Finds a session by its peer, or the sessions of an address that a record may belong to.

    A NAT gives the port of a sleeping meter to another. The sleeper's session is then at no peer,
    and is still found by its address.
    """

    def __init__(self) -> None:
        self._all: OrderedDict[Session, None] = OrderedDict()
        self._by_peer: dict[Peer, Session] = {}
        self._by_address: dict[str, dict[int, dict[Session, None]]] = {}
        """An address's sessions are grouped by `highest`, with the longest silent first."""
        self._hellos: OrderedDict[Peer, Hello] = OrderedDict()
        """These began sessions that have ended or moved, and their cookies may still be good."""

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Session]:
        """Yield the longest silent first."""
        return iter(self._all)

    def __contains__(self, session: Session) -> bool:
        return session in self._all

    def at(self, peer: Peer) -> Session | None:
        return self._by_peer.get(peer)

    def hello_of(self, peer: Peer) -> Hello | None:
        """Return the hello of the latest session that began at this peer."""
        session = self._by_peer.get(peer)
        return (session and session.hello) or self._hellos.get(peer)

    def has_address(self, address: str) -> bool:
        return address in self._by_address

    def candidates(self, address: str, sequence: int) -> Iterator[Session]:
        """Yield the sessions of an address, first those that expect this sequence number soonest.
        Stop iterating once a session has changed."""
        groups = self._by_address.get(address, {})
        just_before = range(sequence - 1, sequence - 1 - STRIDE, -1)
        for highest in just_before:
            yield from groups.get(highest, ())
        for highest, group in groups.items():
            if highest not in just_before:
                yield from group

    def add(self, session: Session) -> None:
        self._all[session] = None
        self._occupy(session)
        self._hellos.pop(session.peer, None)
        self._group(session)

    def remove(self, session: Session) -> None:
        del self._all[session]
        self._vacate(session)
        self._ungroup(session)
        if not self._by_address[session.peer[0]]:
            del self._by_address[session.peer[0]]

    def heard(self, session: Session, record: Record, peer: Peer, send: Send) -> None:
        """Note a record that the session has read. Only its newest moves it, or one that was held
        up on the way would take it back to an old port (as in RFC 9146 section 6)."""
        session.note(record)
        self._all.move_to_end(session)
        if record.sequence <= session.highest:
            return
        self._ungroup(session)
        session.highest = record.sequence
        self._group(session)
        if self._by_peer.get(peer) is not session:
            self._vacate(session)
            session.peer = peer
            self._occupy(session)
        session.send = send

    def _occupy(self, session: Session) -> None:
        if before := self._by_peer.get(session.peer):
            self._vacate(before)
        self._by_peer[session.peer] = session

    def _vacate(self, session: Session) -> None:
        if self._by_peer.get(session.peer) is session:
            del self._by_peer[session.peer]
        if session.hello:
            self._hellos[session.peer] = session.hello
            if len(self._hellos) > _REMEMBERED:
                self._hellos.popitem(last=False)
        session.hello = session.send = None

    def _group(self, session: Session) -> None:
        groups = self._by_address.setdefault(session.peer[0], {})
        groups.setdefault(session.highest, {})[session] = None

    def _ungroup(self, session: Session) -> None:
        groups = self._by_address[session.peer[0]]
        del groups[session.highest][session]
        if not groups[session.highest]:
            del groups[session.highest]
