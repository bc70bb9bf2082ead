"""The bound on the memory of all the bodies that an HTTP listener has in flight.

A body takes room as its octets arrive, so a sender cannot take any by merely announcing a length.
When the room is full, bodies wait, and TCP holds their senders back. If all of them waited half
read, none would ever be complete, so one at a time may pass the bound. And if the room is full of
bodies that are slow to arrive, the slowest of them give way.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

_OWN = 32 * 1024
"""So much of each body needs no room, so that a small one never waits."""
_LOOK_EVERY = 0.25
_PACKET = 1500


@dataclass(eq=False)
class Upload:
    """A body that is arriving, or has arrived and is not yet answered."""

    waited: Callable[[], float]
    """This tells for how many seconds we have waited for the sender. Our own delays do not count."""
    give_way: Callable[[], None]
    size: int = 0
    moved_at: float = 0
    """We had waited for so long when it last grew."""
    is_complete: bool = False

    @property
    def share(self) -> int:
        return max(0, self.size - _OWN)


class Room:
    """Tells each body when more of it may be read."""

    def __init__(self, size: int, patience: float) -> None:
        """A sender counts as slow once we have waited for it for `patience` seconds in all."""
        self.used = 0
        self._size, self._patience = size, patience
        self._uploads: set[Upload] = set()
        self._waiting: dict[Upload, asyncio.Event] = {}
        self._passing: Upload | None = None
        self._timer: asyncio.TimerHandle | None = None

    @contextlib.contextmanager
    def holding(self, upload: Upload) -> Iterator[None]:
        self._uploads.add(upload)
        try:
            yield
        finally:
            self._uploads.remove(upload)
            self.used -= upload.share
            if self._passing is upload:
                self._passing = None
            self._wake()

    def grow(self, upload: Upload, size: int) -> None:
        if size > upload.size:
            upload.moved_at = upload.waited()
        self.used -= upload.share
        upload.size = size
        self.used += upload.share

    async def wait(self, upload: Upload) -> None:
        """Return when more of this body may be read, or when it has been told to give way."""
        if not upload.share or self.used < self._size or self._passing is upload:
            return
        event = self._waiting[upload] = asyncio.Event()
        self._wake()
        self._look_later()
        try:
            await event.wait()
        finally:
            self._waiting.pop(upload, None)

    def _wake(self) -> None:
        if self.used < self._size:
            for upload in list(self._waiting):
                self._waiting.pop(upload).set()
        elif self._waiting and not self._passing:
            self._passing = min(self._waiting, key=_slowness)
            self._waiting.pop(self._passing).set()

    def _look_later(self) -> None:
        if self._waiting and not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._push_out)

    def _push_out(self) -> None:
        """Complete bodies will leave by themselves, so nobody gives way for the room they take."""
        self._timer = None
        arriving = [each for each in self._uploads if each.share and not each.is_complete]
        taken = sum(each.share for each in arriving)
        slow = sorted((each for each in arriving if each.waited() > self._patience), key=_slowness)
        while self._waiting and slow and taken >= self._size:
            slowest = slow.pop()
            taken -= slowest.share
            slowest.give_way()
            if event := self._waiting.pop(slowest, None):
                event.set()
        self._look_later()


def _slowness(upload: Upload) -> float:
    """Return the seconds that an octet takes, on average or for the packet that is now awaited."""
    waited = upload.waited()
    return max(waited / upload.size, (waited - upload.moved_at) / _PACKET)
