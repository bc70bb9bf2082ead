"""The sessions of one listener."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

from mediator.dtls import records
from mediator.dtls.errors import DtlsError, PeerClosedError
from mediator.dtls.handshakes import Handshake, Handshakes, Limits, Peer, Send
from mediator.dtls.records import ALERT, APPLICATION_DATA, HANDSHAKE, Record
from mediator.dtls.search import Outcome, Search
from mediator.dtls.sessions import Session, Sessions
from mediator.dtls.strays import Strays
from mediator.dtls.trust import NO_NAME, Credential, Trust

SESSIONS_PER_METER = 8
"""A meter that shakes hands again from another port leaves its old session behind."""
_BAD_CERTIFICATE, _CERTIFICATE_REVOKED = 42, 44
_LOST = (
    "it sends in a session that has ended or that began at another address,"
    " and must shake hands again"
)
_CUT_SHORT = "too many records come from new ports, so the search for its session was cut short"


class Owner(Protocol):
    """`name` is that of a credential, where the matter is known to concern one."""

    def refuse(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        """A handshake has failed, or a session was ended."""

    def reject(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        """A datagram or a record is dropped."""

    def welcome(self, session: Session) -> Peer:
        """Returns what the session's records are to have as their sender."""


Received = list[tuple[Session, bytes]]


class Server:
    def __init__(
        self, trust: Trust, limits: Limits, owner: Owner, suites: Sequence[str] = ()
    ) -> None:
        """Any `suites` take the place of the default ones. Raises OSError."""
        self.sessions = Sessions()
        self.handshakes = Handshakes(trust, limits, owner.refuse, suites)
        self._trust, self._limits, self._owner = trust, limits, owner
        self._by_meter: dict[Peer, list[Session]] = {}
        self._search, self._strays = Search(self.sessions), Strays()

    def configure(self, trust: Trust, limits: Limits) -> None:
        """Raises OSError if nobody new can be let in. What is revoked is revoked even then."""
        self._trust, self._limits = trust, limits
        for session in list(self.sessions):
            if cause := trust.objection(session.credential):
                self.end(session)
                if not self.sessions.at(session.peer):
                    self._strays.revoke(session.peer)
                self._owner.refuse(session.peer, session.credential.name, "revoked", cause)
        self._keep_within(limits.sessions)
        self.handshakes.configure(trust, limits)

    def receive(self, peer: Peer, datagram: bytes, send: Send) -> Received:
        received: Received = []
        found, dropped = records.split(datagram), None
        if not found:
            cause = "this is not DTLS 1.2; plain messages go to a udp:// or coap:// listener"
            self._owner.reject(peer, None, "not_dtls", cause)
        outcome: Outcome | None = None
        for record in found:
            session, handshake = self.sessions.at(peer), self.handshakes.pending.get(peer)
            if record.epoch:
                # Only a complete handshake ends the session before it (section 4.2.8). Until then,
                # a new handshake gets just the records that no session can read.
                if session and self._read(record, peer, send, received, session):
                    continue
                if record.type in (APPLICATION_DATA, ALERT):
                    read = partial(self._read, record, peer, send, received)
                    outcome = self._search.offer(peer[0], record, read, is_first=not outcome)
                    if outcome is Outcome.READ:
                        continue
            elif record.hello:
                self.handshakes.hello(peer, record, self.sessions.hello_of(peer), send)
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
                dropped = record, outcome
        if dropped:  # a datagram counts once
            self._drop(peer, *dropped)
        return received

    def _read(
        self, record: Record, peer: Peer, send: Send, received: Received, session: Session
    ) -> bool:
        """False if the record did nothing."""
        try:
            content = session.connection.read(record)
        except DtlsError as error:
            self.end(session, tell=self.sessions.at(peer) is session)
            if not isinstance(error, PeerClosedError):
                self._owner.refuse(
                    session.peer, session.credential.name, "connection_lost", str(error)
                )
            return True
        session.connection.rest()
        if not content:
            # A Finished that comes again has our own sent again.
            answers = session.connection.datagrams()
            if session.send:
                for datagram in answers:
                    session.send(datagram)
            return bool(answers) and record.type == HANDSHAKE
        self.sessions.heard(session, record, peer, send)
        received.append((session, content))
        return True

    def _drop(self, peer: Peer, record: Record, outcome: Outcome | None) -> None:
        session = self.sessions.at(peer)
        name = session.credential.name if session else None
        is_copy = outcome is Outcome.REPLAY or (session and session.has_read(record))
        has_data = record.epoch and record.type == APPLICATION_DATA
        if session and session.connection.may_be_empty(record):  # It may only keep a NAT open.
            has_data = False
        if not session and self._strays.is_revoked(peer):
            reason, cause = "revoked", "it goes on in a session that was revoked"
        elif has_data and not is_copy and self._strays.goes_on(peer, record.sequence):
            # Any session at this peer is that of a meter which was here before.
            name, reason, cause = None, "session_lost", _LOST
        elif is_copy or (session and record.epoch and record.sequence <= session.highest):
            reason, cause = "replay", "the record has come before, or too late"
        elif session:
            reason, cause = "bad_record", "the record is damaged or forged"
        else:
            reason, cause = "no_session", "its sender has no session, and must shake hands"
        if outcome is Outcome.CUT_SHORT and reason in ("session_lost", "no_session"):
            cause = _CUT_SHORT
        self._owner.reject(peer, name, reason, cause)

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
            self._strays.revoke(peer)
            reason = "revoked" if credential.name else "certificate_refused"
            self._owner.refuse(peer, credential.name, reason, objection)
            return
        handshake.flush()
        connection.rest()
        session = Session(peer, credential, connection, handshake.hello, handshake.send)
        self._admit(session)
        self._strays.forget(peer)
        for record in handshake.early:
            if session in self.sessions:
                self._read(record, peer, handshake.send, received, session)

    def _admit(self, session: Session) -> None:
        """Another meter's session at this peer stays, for that meter may be asleep behind a NAT.
        But if meters are known by their peers, no two sessions may speak under one."""
        session.sender = self._owner.welcome(session)
        for old in list(self._by_meter.get(session.sender, [])):
            if session.peer in (old.peer, old.sender):
                self.end(old, tell=False)
        if len(own := self._by_meter.get(session.sender, [])) >= SESSIONS_PER_METER:
            self.end(own[0])
        self._keep_within(self._limits.sessions - 1)
        self.sessions.add(session)
        self._by_meter.setdefault(session.sender, []).append(session)

    def _keep_within(self, most: int) -> None:
        """Sessions that their meters have left behind go first."""
        while len(self.sessions) > most:
            if len(self._by_meter) < len(self.sessions):
                self.end(next(own[0] for own in self._by_meter.values() if len(own) > 1))
            else:
                self.end(session := next(iter(self.sessions)))
                cause = "limits.sessions is reached, and this one has been silent longest"
                self._owner.refuse(session.peer, session.credential.name, "session_limit", cause)

    def answer(self, session: Session, content: bytes) -> None:
        if session in self.sessions:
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
        if session in self.sessions:
            if self.sessions.at(session.peer) is session:
                self._strays.ended(session.peer, session.highest)
            self.sessions.remove(session)
            self._search.forget(session.peer[0])
            (own := self._by_meter[session.sender]).remove(session)
            if not own:
                del self._by_meter[session.sender]

    def close(self) -> None:
        self.handshakes.pending.clear()
        for session in list(self.sessions):
            self.end(session)
