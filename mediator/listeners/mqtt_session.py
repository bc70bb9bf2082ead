"""One connection's share of a lasting MQTT session: its messages go to the store, and are then
acknowledged."""

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from mediator.clients.mqtt import Hello, connect
from mediator.listeners.base import Listener, Receipt
from mediator.listeners.mqtt_link import WINDOW, Link
from mediator.listeners.mqtt_repeats import Repeats
from mediator.system.causes import in_words
from mediator.system.loop import start_task
from mediator.trouble import kinds
from mediator.wire.errors import MalformedError
from mediator.wire.mqtt import LARGEST, Publication, levels_of, matches

_LOST = "the broker closed the connection; it may have stopped, or met another client with this ID"
_LOST_EARLY = (
    "the broker closed the connection at the subscription; check topic and the access list"
)
_MOST_WAITING = 2**20
"""Reading stops while so many octets wait to be taken."""
_SLICE = 16 * 1024
"""After so many octets, the other listeners get their turn."""
_OVERHEAD = 128
"""Each message counts as so many octets more, so that empty ones are bounded too."""
_GATHER, _ASK_AGAIN = 0.005, 0.25


class _Taken(NamedTuple):
    """Messages that are in the core, and wait to be acknowledged."""

    packet_ids: list[int]
    receipt: Receipt
    settled: int


class Memory:
    """What is stored of a session at a broker."""

    def __init__(self, listener: Listener, client_id: str) -> None:
        endpoint, self._sink = listener.endpoint, listener.sink
        name = f"{endpoint.host} {endpoint.port} {client_id}"
        self.marks_key, self._filters_key = f"mqtt taken {name}", f"mqtt topics {name}"
        self.repeats = Repeats(self._sink.recall(self.marks_key))

    @property
    def filters(self) -> list[str]:
        """The broker may have these subscriptions. MQTT has no way to ask it."""
        return list(json.loads(self._sink.recall(self._filters_key) or "[]"))

    def note_filters(self, filters: Sequence[str]) -> Receipt:
        return self._sink.keep([], [], {self._filters_key: json.dumps(sorted(filters))})

    def save_marks(self) -> None:
        self._sink.keep([], [], {self.marks_key: self.repeats.text})


class Session:
    """Messages wait here until the store has room, and are taken in slices. A second task waits for the
    store and acknowledges, so that one sync serves all that has come meanwhile."""

    def __init__(self, listener: Listener, filters: Sequence[str], memory: Memory) -> None:
        self.has_subscribed = False
        self._listener, self._sink, self._memory = listener, listener.sink, memory
        self._filters, self._levels = filters, [levels_of(each) for each in filters]
        self._link: Link | None = None
        self._waiting: deque[Publication] = deque()
        self._waiting_size = 0
        self._taken: deque[_Taken] = deque()
        self._has_news, self._has_taken = asyncio.Event(), asyncio.Event()
        self._ended: str | None = None
        self._is_refused = self._is_stopping = False
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def link(self) -> Link:
        assert self._link
        return self._link

    async def open(self, hello: Hello, quirks: set[str], *, is_retry: bool) -> None:
        """Connect and subscribe. Raises OSError."""

        def make(is_old: bool) -> Link:
            self._link, self._ended = Link(hello, self, is_old=is_old), None
            return self._link

        await connect(make, quirks, self._listener.endpoint, is_retry=is_retry)
        memory, known = self._memory, self._memory.filters
        memory.repeats.begin(has_session=self.link.has_session)
        if known and not self.link.has_session:
            self._listener.reporter.report(kinds.SESSION_NOT_KEPT)
        self._tasks = [start_task(self._keep_alive()), start_task(self._acknowledge())]
        if not set(known) >= set(self._filters):
            # A subscription that a kill made us forget could never be ended.
            await self._sink.are_kept([memory.note_filters([*{*known, *self._filters}])])
        if old := [each for each in known if each not in self._filters]:
            self.link.unsubscribe(old, lambda: memory.note_filters(self._filters))
        self.link.subscribe(self._filters)

    async def run(self) -> str:
        """Take messages until the connection has ended and none waits. Return why it has ended."""
        while self._waiting or not self._ended:
            if not self._waiting:
                self._has_news.clear()
                await self._has_news.wait()
                await asyncio.sleep(_GATHER)
            elif not self._sink.has_room():
                self._listener.reporter.report(kinds.BROKER_WAITS)
                await asyncio.sleep(_ASK_AGAIN)
            elif self._is_far_ahead():
                await asyncio.sleep(4 * _GATHER)
            else:
                self._take_slice()
                await asyncio.sleep(0)
        return self._ended

    def _is_far_ahead(self) -> bool:
        """A broker of MQTT 3.1.1 may send any number of messages without an acknowledgement."""
        return not self._ended and sum(len(each.packet_ids) for each in self._taken) > WINDOW

    def heard(self, messages: Sequence[Publication]) -> None:
        self._waiting += messages
        self._waiting_size += sum(map(_size_of, messages))
        self._has_news.set()
        if self._waiting_size >= _MOST_WAITING:
            self.link.read(False)

    def _take_slice(self) -> None:
        sink, repeats = self._sink, self._memory.repeats
        senders, payloads, packet_ids, size = [], [], [], 0
        needs_marks = not sink.knows_repeats
        # All marks are stored with each slice, and behind a backlog they are many. So slices grow too.
        most = max(_SLICE, repeats.size // 4)
        while self._waiting and size < most:
            message = self._waiting.popleft()
            size += _size_of(message)
            if message.packet_id:
                packet_ids.append(message.packet_id)
            if needs_marks and message.packet_id and not repeats.is_new(message):
                sink.count_repeat()
            elif address := self._address_if_wanted(message):
                senders.append((address, 0))
                payloads.append(message.payload)
        memos = {self._memory.marks_key: repeats.text} if needs_marks and packet_ids else {}
        receipt = sink.keep(senders, payloads, memos)
        if packet_ids:
            self._taken.append(_Taken(packet_ids, receipt, repeats.settled))
            self._has_taken.set()
        self._waiting_size -= size
        if self._waiting_size < _MOST_WAITING and not (self._is_stopping or self._ended):
            self.link.read(True)

    def _address_if_wanted(self, message: Publication) -> str | None:
        """An empty message is how a publisher deletes a retained one."""
        if message.is_retained or not (message.payload or message.left_out):
            return None
        address = self._sink.address_of_topic(message.topic)
        if not any(matches(levels, message.topic) for levels in self._levels):
            cause = "it comes of an earlier subscription with this client ID"
            self._sink.reject(address, "other_topic", cause)
        elif message.left_out:
            cause = f"the message has {message.left_out} octets, and may have {LARGEST}"
            self._sink.reject(address, "message_too_large", cause)
        else:
            return address
        return None

    async def _acknowledge(self) -> None:
        """MQTT wants the acknowledgements in the order of the messages (section 4.6)."""
        repeats, taken = self._memory.repeats, self._taken
        while True:
            await self._has_taken.wait()
            packet_ids, settled = [], 0
            for is_kept in await self._sink.are_kept([each.receipt for each in taken]):
                if not is_kept:
                    break
                own, _, settled = taken.popleft()
                packet_ids += own
            if not taken:
                self._has_taken.clear()
            if packet_ids:
                self.link.acknowledge(packet_ids, partial(repeats.forget_until, settled))
            else:
                self._listener.reporter.report(kinds.BROKER_WAITS)
                await asyncio.sleep(_ASK_AGAIN)

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(self.link.keepalive / 2)
            self.link.keep_alive()
            self.subscribe_again()

    def subscribe_again(self) -> None:
        """Ask again if the broker has refused, for its access list may have changed."""
        if self._is_refused:
            self._is_refused = False
            self.link.subscribe(self._filters)

    def subscribed(self, refusals: Sequence[str], is_lossy: bool) -> None:
        listener, self.has_subscribed = self._listener, True
        self._is_refused, listener.trouble = bool(refusals), None
        if refusals:
            listener.trouble = f"the broker refuses the subscription to {refusals[0]}"
            listener.reporter.report(kinds.SUBSCRIPTION_REFUSED, cause=listener.trouble)
        else:
            listener.reporter.report(kinds.SUBSCRIBED, topics=", ".join(self._filters))
        if is_lossy:
            listener.reporter.report(kinds.ONLY_QOS_0)

    def hung_up(self) -> None:
        self._end(_LOST if self.has_subscribed else _LOST_EARLY)

    def fell_silent(self) -> None:
        self._end("the broker does not answer")

    def wrote(self, octets: int) -> None:
        """Do nothing: only what outputs send is counted."""

    def guard(self, call: Callable[[], object]) -> None:
        try:
            call()
        except MalformedError as error:
            self._end(f"the broker breaks the rules of MQTT: {error}")
        except OSError as error:
            self._end(in_words(error))
        except Exception as error:
            self._end(f"what the broker has sent cannot be read: {error!r}")

    def _end(self, cause: str) -> None:
        if not self._ended:
            self._ended = cause
            if self._tasks:
                self._listener.trouble = cause
        self.link.read(False)
        self._has_news.set()

    async def wind_down(self) -> None:
        """Read no more, and give the store a moment for what has been read."""
        self._is_stopping = True
        if self._tasks:
            self.link.read(False)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    while self._waiting or self._taken:
                        await asyncio.sleep(_GATHER)

    def close(self, *, drain: bool) -> None:
        """The broker sends again what is not acknowledged, but not what came at QoS 0."""
        while drain and self._tasks and self._waiting and self._sink.has_room():
            self._take_slice()
        for each in self._waiting:
            if not (each.packet_id or each.is_retained):
                cause = "the listener has closed before the store could take it"
                self._sink.reject(self._sink.address_of_topic(each.topic), "journal_limit", cause)
        self._waiting.clear()
        for task in self._tasks:
            task.cancel()
        if self._link:
            self._link.close()
        self._link, self._tasks = None, []


def _size_of(message: Publication) -> int:
    return len(message.topic) + len(message.payload) + _OVERHEAD
