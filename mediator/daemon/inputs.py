"""The configured listeners: each joined to the core, kept open, and changed at a reload."""

import asyncio
import errno
import math
import socket
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

import structlog

from mediator.config.schema import ListenerSettings
from mediator.core.intake import Replies
from mediator.core.limits import Limits
from mediator.core.protocols import PROTOCOLS
from mediator.daemon import bugs
from mediator.daemon.bodies import JOURNAL_FULL, Bodies
from mediator.daemon.pipeline import Pipeline
from mediator.listeners import dials, kind_of
from mediator.listeners.base import Listener, Refusal, Sink, Site
from mediator.listeners.network import ip_literal
from mediator.model.identity import Identity, credential_address, topic_address
from mediator.model.rules import NO_RULE
from mediator.model.template import NO_TEMPLATES
from mediator.store.store import Receipt
from mediator.system.causes import in_words
from mediator.system.clock import now
from mediator.system.dialler import Pace, dial
from mediator.system.loop import start_task
from mediator.system.sockets import look_up
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.framing import Framer

_RETRY_EVERY = 1
_MAY_COME = (errno.ENODEV, errno.EADDRNOTAVAIL, errno.EPROTONOSUPPORT, socket.EAI_AGAIN)

log = structlog.get_logger()


class ListenError(Exception):
    """A listener cannot open, and waiting would not help."""


def _cause(error: OSError) -> str:
    is_low_port = error.errno == errno.EACCES and not error.filename
    return "a port below 1024 needs CAP_NET_BIND_SERVICE" if is_low_port else in_words(error)


def _insist(listener: Listener, error: OSError) -> None:
    if listener.socket_type and error.errno not in _MAY_COME:
        raise ListenError(f"cannot listen on {listener.endpoint}: {_cause(error)}") from None


def rehearse(wanted: Sequence[ListenerSettings], inherited: Sequence[socket.socket]) -> None:
    """Raises ListenError as a start would, while there is no store yet."""
    for site in (_site(settings, wanted) for settings in wanted):
        sink = cast(Sink, SimpleNamespace(limits=Limits()))
        listener = kind_of(site)(site, sink, _socket_for(site, inherited))
        try:
            if not listener.unavailable():
                listener.rehearse()
        except OSError as error:
            _insist(listener, error)


class Input:
    """The sink of one listener."""

    def __init__(
        self,
        settings: ListenerSettings,
        site: Site,
        pipeline: Pipeline,
        inherited: socket.socket | None,
    ) -> None:
        self.settings, self.site = settings, site
        self.listener: Listener | None = None
        self._why_closed: str | None = None
        self.stale: str | None = None
        """If a file could not be read again at the last reload, this says why."""
        self.refused: Counter[str] = Counter()
        self.limits = Limits()
        self._interrupted: Listener | None = None
        self._pipeline, self._inherited = pipeline, inherited
        self._kind = kind_of(site)
        self._intake = PROTOCOLS[settings.protocol].intake(
            pipeline.fleet, settings.policy, self._kind.resolve
        )
        self._bodies = Bodies(pipeline, lambda: self._intake, self.survive)
        self._retry: asyncio.Task[Listener] | None = None

    @property
    def protocol(self) -> str:
        return self.settings.protocol

    @property
    def content_formats(self) -> Sequence[int]:
        return PROTOCOLS[self.protocol].content_formats

    @property
    def store_id(self) -> str:
        return self._pipeline.store.id

    @property
    def trouble(self) -> str | None:
        return self.listener.trouble if self.listener else self._why_closed

    def update(self, settings: ListenerSettings) -> None:
        """Take up settings that the socket does not depend on."""
        if settings != self.settings:
            self._intake.close()
            self._intake = PROTOCOLS[settings.protocol].intake(
                self._pipeline.fleet, settings.policy, self._kind.resolve
            )
            self.settings = settings
        if self.listener:
            self.listener.prompt()
        self.read_files()

    def read_files(self) -> None:
        self.stale = None
        try:
            if listener := self.listener or self._interrupted:
                listener.reload()
        except OSError as error:
            self.stale = in_words(error)
            report(kinds.OLD_KEYS, listener=self.site.endpoint, cause=self.stale)

    def open(self, *, insist: bool = False) -> None:
        """A device, interface, address or name that is not there yet is waited for."""
        if not self._open_now(insist=insist):
            self._keep_trying()

    def _open_now(self, *, insist: bool = False) -> Listener | None:
        listener = self._interrupted or self._kind(self.site, self, self._inherited)
        try:
            if cause := listener.unavailable():
                raise OSError(errno.EPROTONOSUPPORT, cause)
            listener.open()
        except OSError as error:
            if insist:
                _insist(listener, error)
            self._note_closed(_cause(error))
            return None
        self.listener, self._interrupted, self._why_closed = listener, None, None
        details = {"port": listener.port} if self.site.endpoint.port == 0 else {}
        details |= {"from_systemd": True} if self._inherited else {}
        log.info(
            listener.activity,
            url=str(self.site.endpoint),
            protocol=self.settings.protocol,
            **details,
        )
        return listener

    def _note_closed(self, cause: str) -> None:
        if cause != self._why_closed:
            report(kinds.CANNOT_LISTEN, listener=self.site.endpoint, cause=cause)
        self._why_closed = cause

    def _keep_trying(self) -> None:
        pace = Pace(_RETRY_EVERY)
        pace.back_off()
        self._retry = start_task(dial({pace: self._attempt}))

    async def _attempt(self) -> Listener | None:
        """Look the name up in a thread first, or a silent name server would hold up the loop."""
        host = self.site.endpoint.host
        try:
            if host and not ip_literal(host):
                await look_up(host, None)
        except socket.gaierror:
            return None
        return self._open_now()

    def close(self, *, drain: bool = True) -> None:
        if self._retry:
            self._retry.cancel()
        listener, self.listener = self.listener, None
        if listener:
            listener.close(drain=drain)

    def discard(self, *, drain: bool = True) -> None:
        self.close(drain=drain)
        self._intake.close()

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes]) -> Replies:
        replies = self._take(senders, datagrams, now())
        self._pipeline.flush()
        return replies

    def judge(
        self, senders: Sequence[Hashable], datagrams: Sequence[bytes]
    ) -> Sequence[Receipt | Refusal]:
        fleet, store, time = self._pipeline.fleet, self._pipeline.store, now()
        if not store.can_promise():
            for sender in senders:
                self.reject(self._kind.resolve(sender)[0], *JOURNAL_FULL)
            return [Refusal(JOURNAL_FULL.reason)] * len(senders)
        refusals: list[Refusal | None] = []
        with fleet.promising():
            for sender, datagram in zip(senders, datagrams, strict=True):
                fleet.ledger.refusal = None
                self._take([sender], [datagram], time)
                refusals.append(self._last_refusal())
                if fleet.ledger.refusal:
                    self._intake.expect_again(sender)
        receipt = store.receipt_for(self._pipeline.flush())
        return [each or receipt for each in refusals]

    def _last_refusal(self) -> Refusal | None:
        ledger = self._pipeline.fleet.ledger
        cause = "" if PROTOCOLS[self.protocol].is_terse else ledger.refusal_cause
        return Refusal(ledger.refusal, cause) if ledger.refusal else None

    @property
    def knows_repeats(self) -> bool:
        return self._intake.knows_repeats

    def has_room(self) -> bool:
        return self._pipeline.store.can_promise()

    def keep(
        self,
        senders: Sequence[Hashable],
        messages: Sequence[bytes],
        memos: Mapping[str, str | None],
    ) -> Receipt:
        fleet, time = self._pipeline.fleet, now()
        with fleet.promising():
            for sender, message in zip(senders, messages, strict=True):
                self._intake.expect_again(sender)
                self._take([sender], [message], time)
            for key, text in memos.items():
                fleet.memos.put(key, text)
        return self._pipeline.store.receipt_for(self._pipeline.flush())

    def recall(self, key: str) -> str | None:
        return self._pipeline.fleet.memos.get(key)

    def count_repeat(self) -> None:
        self._pipeline.fleet.ledger.count_repeat()

    async def take_body(self, sender: Hashable, body: bytes) -> Refusal | None:
        return await self._bodies.take(sender, body)

    def _take(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], time: int) -> Replies:
        try:
            return self._intake.receive(senders, datagrams, time)
        except Exception as error:
            self.survive(error)
            self._pipeline.fleet.close_batch(time)
            self._pipeline.fleet.ledger.note_refusal("bug", "the message met a bug")
            return []

    def survive(self, bug: Exception) -> None:
        bugs.survived(f"a batch on {self.site.endpoint}", bug)

    async def are_kept(self, receipts: Sequence[Receipt]) -> list[bool]:
        return await self._pipeline.store.are_kept(receipts)

    def reject(self, address: str, reason: str, cause: object) -> None:
        self._intake.reject(Identity.of(address), reason, cause)
        self._pipeline.flush()

    def refuse(self, address: str, reason: str, cause: object) -> None:
        self.refused[reason] += 1
        self._pipeline.fleet.ledger.refuse(Identity.of(address), reason, cause)

    def tell(self, kind: kinds.Kind, meter: str, **details: Any) -> None:
        self._pipeline.fleet.report(kind, Identity.of(meter), **details)

    def address_of(self, name: bytes) -> str:
        return credential_address(name)

    def address_of_topic(self, topic: str) -> str:
        return topic_address(topic)

    def allows(self, address: str) -> bool:
        return self._intake.policy.allows(address)

    def knows(self, sender: tuple[str, int]) -> bool:
        fleet = self._pipeline.fleet
        return fleet.is_proven(self._intake.identify(*sender)) or fleet.is_proven(
            Identity.of(sender[0])
        )

    def prompt(self, sender: tuple[str, int], seconds: float) -> bytes:
        time = now()
        octets = self._intake.prompt(sender, time - math.ceil(seconds * 1000), time)
        self._pipeline.flush()
        return octets

    def framer(self, line: tuple[str, int] | None = None) -> Framer:
        """A line is the meter, so its rule and templates are known."""
        fleet, rule, stored = self._pipeline.fleet, NO_RULE, NO_TEMPLATES
        if line:
            identity = self._intake.identify(*line)
            rule = fleet.directory.rule(identity)
            if meter := fleet.meters.get(identity):
                stored = meter.templates
        layouts = [*rule.templates.values(), *stored.layouts.values()]
        fixed = rule.dialect or self._intake.policy.dialect
        return PROTOCOLS[self.protocol].framer(fixed, bool(line), layouts, stored.dialect)

    def broken(self, cause: str) -> None:
        report(kinds.INTERRUPTED, listener=self.site.endpoint, cause=cause)
        listener, self.listener = self.listener, None
        if listener and listener.interrupt():
            self._interrupted = listener
        self._note_closed(cause)
        self._keep_trying()

    def can_become(self, settings: ListenerSettings, site: Site) -> bool:
        same_framing = (settings.protocol, settings.dialect) == (
            self.settings.protocol,
            self.settings.dialect,
        )
        return site == self.site and (same_framing or not self._kind.has_framers)


class Inputs:
    """All the configured listeners. A reload keeps those whose sockets can stay as they are."""

    def __init__(self, pipeline: Pipeline, inherited: Sequence[socket.socket]) -> None:
        self.all: list[Input] = []
        self._pipeline, self._inherited = pipeline, inherited

    def configure(self, wanted: Sequence[ListenerSettings], limits: Limits) -> None:
        """Open the wanted listeners, and close the others. If this raises ListenError, all is as it
        was."""
        leaving, plan, new = list(self.all), [], []
        for settings in wanted:
            site = _site(settings, wanted)
            each = next((old for old in leaving if old.can_become(settings, site)), None)
            if each:
                leaving.remove(each)
            else:
                new.append(
                    each := Input(
                        settings, site, self._pipeline, _socket_for(site, self._inherited)
                    )
                )
            plan.append((each, settings))
        ports = {(each.site.endpoint.port, each.site.endpoint.path) for each in new}
        in_the_way = [e for e in leaving if (e.site.endpoint.port, e.site.endpoint.path) in ports]
        for each in in_the_way:
            each.close()
        try:
            for each in new:
                each.open(insist=True)
        except ListenError:
            for each in new:
                each.discard(drain=False)  # What waits in systemd's socket is for the next start.
            for each in in_the_way:
                each.open()
            raise
        for each in leaving:
            each.discard()
        for each, settings in plan:
            each.limits = limits
            each.update(settings)
        self.all = [each for each, _ in plan]
        self._pipeline.keep_promises(any(kind_of(each.site).acknowledges for each in self.all))
        for sock in self._inherited:
            if all(_socket_for(each.site, self._inherited) is not sock for each in self.all):
                report(kinds.SOCKET_UNUSED, address=sock.getsockname())

    def fetch_files(self) -> None:
        """Read the listeners' keys and certificates, as loading a configuration does. Call this in
        a thread. The kernel then has them in memory, so the loop can read them without the disk."""
        for each in self.all:
            list(each.site.keys.warnings())

    async def close(self) -> None:
        for each in self.all:
            if each.listener:
                await each.listener.wind_down()
        for each in self.all:
            each.close()


def _is_dual_stack(settings: ListenerSettings, others: Sequence[ListenerSettings]) -> bool:
    """`[::]` leaves IPv4 alone if another listener has an IPv4 address on its port."""
    own = settings.endpoint
    return not any(
        other.place == settings.place
        and ":" not in other.endpoint.host
        and not dials(other.own_keys)
        for other in others
        if own.port and own.host == "::"
    )


def _socket_for(site: Site, inherited: Sequence[socket.socket]) -> socket.socket | None:
    wanted = ip_literal(site.endpoint.host)
    for sock in inherited:
        if (sock.type, sock.proto) == kind_of(site).socket_type and wanted:
            host, port, *_ = sock.getsockname()
            bound = ip_literal(host)
            is_same = bound == wanted or (bound and bound.is_unspecified and wanted.is_unspecified)
            if port == site.endpoint.port and is_same:
                return sock
    return None


def _site(settings: ListenerSettings, others: Sequence[ListenerSettings]) -> Site:
    is_dual_stack = _is_dual_stack(settings, others)
    return Site(settings.endpoint, settings.own_keys, is_dual_stack, settings.by_credential)
