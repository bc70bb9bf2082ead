"""The sessions of one listener."""

import itertools
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Protocol

from mediator.dtls import records
from mediator.dtls.connection import ServerConnection
from mediator.dtls.errors import DtlsError, PeerClosedError
from mediator.dtls.handshakes import Handshake, Handshakes, Limits, Peer, Send
from mediator.dtls.records import APPLICATION_DATA, Hello, Record
from mediator.dtls.trust import NO_NAME, Credential, Trust

SESSIONS_PER_METER = 8
"""A meter that comes back from another port leaves its old session behind."""
_REMEMBERED = 10_000
_STRIDE = 64
_REVOKED = -1
_BAD_CERTIFICATE, _CERTIFICATE_REVOKED = 42, 44


class Owner(Protocol):
    """`name` is that of a credential, where the matter is known to concern one."""

    def refuse(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        """A handshake has failed, or a session was ended."""

    def reject(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        """A datagram or a record is dropped."""

    def welcome(self, session: "Session") -> Peer:
        """Returns what the session's records are to have as their sender."""


@dataclass(eq=False, slots=True)
class Session:
    peer: Peer
    credential: Credential
    connection: ServerConnection
    hello: Hello
    """Its handshake began with this."""
    send: Send
    """To where its latest sound record came from."""
    sender: Peer = ("", 0)
    number: int = field(default_factory=itertools.count().__next__)
    highest: int = 0
    """Of its records' sequence numbers."""

    def flush(self) -> None:
        for datagram in self.connection.datagrams():
            self.send(datagram)


Received = list[tuple[Session, bytes]]


class Server:
    def __init__(self, trust: Trust, limits: Limits, owner: Owner) -> None:
        """Raises OSError."""
        self.sessions: OrderedDict[Peer, Session] = OrderedDict()  # the longest silent first
        self.handshakes = Handshakes(trust, limits, owner.refuse)
        self._trust, self._limits, self._owner = trust, limits, owner
        self._by_meter: dict[Peer, list[Session]] = {}
        self._strays: OrderedDict[Peer, int] = OrderedDict()
        """Those that send without a session, each with its last sequence number."""
        self._ended: OrderedDict[Peer, Hello] = OrderedDict()
        """The latest sessions to end began with these hellos, whose cookies may still be good."""

    def configure(self, trust: Trust, limits: Limits) -> None:
        """Raises OSError if nobody new can be let in. What is revoked is revoked even then."""
        self._trust, self._limits = trust, limits
        for session in list(self.sessions.values()):
            if cause := trust.objection(session.credential):
                self.end(session)
                self._note_stray(session.peer, _REVOKED)
                self._owner.refuse(session.peer, session.credential.name, "revoked", cause)
        self._keep_within(limits.sessions)
        self.handshakes.configure(trust, limits)

    def receive(self, peer: Peer, datagram: bytes, send: Send) -> Received:
        received: Received = []
        found, dropped = records.split(datagram), None
        if not found:
            cause = "this is not DTLS 1.2; plain messages go to a udp:// or coap:// listener"
            self._owner.reject(peer, None, "not_dtls", cause)
        for record in found:
            session, handshake = self.sessions.get(peer), self.handshakes.pending.get(peer)
            if record.epoch:
                # Only a complete handshake ends the session before it (section 4.2.8). Until then,
                # a new handshake gets just the records that the session cannot read.
                if session and self._read(session, record, send, received):
                    continue
            elif record.hello:
                of_session = session.hello if session else self._ended.get(peer)
                self.handshakes.hello(peer, record, of_session, send)
                continue
            if handshake:
                if complete := self.handshakes.advance(peer, record):
                    self._open(peer, complete, received)
                elif peer not in self.handshakes.pending:  # it has failed, which counts once
                    break
            elif (
                record.epoch
                or record.type == APPLICATION_DATA
                or not (session or record.is_of_hello)
            ):
                dropped = record
        if dropped:  # a datagram counts once
            self._drop(peer, self.sessions.get(peer), dropped)
        return received

    def _read(self, session: Session, record: Record, send: Send, received: Received) -> bool:
        """False if the record did nothing."""
        try:
            content = session.connection.read(record)
        except DtlsError as error:
            self.end(session)
            if not isinstance(error, PeerClosedError):
                self._owner.refuse(
                    session.peer, session.credential.name, "connection_lost", str(error)
                )
            return True
        session.connection.rest()
        if not content:
            # A Finished that comes again has our own sent again.
            answers = session.connection.datagrams()
            for datagram in answers:
                session.send(datagram)
            return bool(answers)
        if record.sequence > session.highest:
            session.highest, session.send = record.sequence, send
        self.sessions.move_to_end(session.peer)
        received.append((session, content))
        return True

    def _drop(self, peer: Peer, session: Session | None, record: Record) -> None:
        if session:
            name = session.credential.name
            if record.epoch and record.sequence <= session.highest:
                self._owner.reject(peer, name, "replay", "the record has come before, or too late")
            else:
                self._owner.reject(peer, name, "bad_record", "the record is damaged or forged")
            return
        last = self._strays.get(peer)
        if last == _REVOKED:
            self._owner.reject(peer, None, "revoked", "it goes on in a session that was revoked")
            return
        reason, cause = "no_session", "its sender has no session, and must shake hands"
        if record.epoch and record.type == APPLICATION_DATA:
            self._note_stray(peer, record.sequence)
            if last is not None and 0 < record.sequence - last <= _STRIDE:  # as junk seldom is
                reason = "session_lost"
                cause = "it sends in a session that has ended, and must shake hands again"
        self._owner.reject(peer, None, reason, cause)

    def _note_stray(self, peer: Peer, sequence: int) -> None:
        self._strays[peer] = sequence
        self._strays.move_to_end(peer)
        if len(self._strays) > _REMEMBERED:
            self._strays.popitem(last=False)

    def _open(self, peer: Peer, handshake: Handshake, received: Received) -> None:
        connection = handshake.connection
        try:
            credential = connection.credential()
        except DtlsError:
            credential = Credential(b"")
        objection = self._trust.objection(credential) if credential.name else NO_NAME
        if objection:  # in place of the last flight
            handshake.send(
                records.alert(_CERTIFICATE_REVOKED if credential.name else _BAD_CERTIFICATE)
            )
            self._note_stray(peer, _REVOKED)
            reason = "revoked" if credential.name else "certificate_refused"
            self._owner.refuse(peer, credential.name, reason, objection)
            return
        handshake.flush()
        connection.rest()
        if old := self.sessions.get(peer):
            self.end(old, tell=False)
        self._strays.pop(peer, None)
        self._ended.pop(peer, None)
        self._admit(
            session := Session(peer, credential, connection, handshake.hello, handshake.send)
        )
        for record in handshake.early:
            if self.sessions.get(peer) is session:
                self._read(session, record, session.send, received)

    def _admit(self, session: Session) -> None:
        session.sender = self._owner.welcome(session)
        if len(own := self._by_meter.get(session.sender, [])) >= SESSIONS_PER_METER:
            self.end(own[0])
        self._keep_within(self._limits.sessions - 1)
        self.sessions[session.peer] = session
        self._by_meter.setdefault(session.sender, []).append(session)

    def _keep_within(self, most: int) -> None:
        """Sessions that their meters have left behind go first."""
        while len(self.sessions) > most:
            if len(self._by_meter) < len(self.sessions):
                self.end(next(own[0] for own in self._by_meter.values() if len(own) > 1))
            else:
                self.end(session := next(iter(self.sessions.values())))
                cause = "limits.sessions is reached, and this one has been silent longest"
                self._owner.refuse(session.peer, session.credential.name, "session_limit", cause)

    def answer(self, session: Session, content: bytes) -> None:
        if self.sessions.get(session.peer) is session:
            try:
                session.connection.write(content)
                session.connection.rest()
            except DtlsError:
                self.end(session)
            session.flush()

    def end(self, session: Session, *, tell: bool = True) -> None:
        session.connection.close()
        if tell:
            session.flush()
        if self.sessions.get(session.peer) is session:
            del self.sessions[session.peer]
            self._note_stray(session.peer, session.highest)
            self._ended[session.peer] = session.hello
            if len(self._ended) > _REMEMBERED:
                self._ended.popitem(last=False)
            (own := self._by_meter[session.sender]).remove(session)
            if not own:
                del self._by_meter[session.sender]

    def close(self) -> None:
        self.handshakes.pending.clear()
        for session in list(self.sessions.values()):
            self.end(session)
