"""Files, with rotation. Each is a transport session, so each can be read alone (RFC 5655)."""

import asyncio
import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

from pydantic import Field

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import Count, Interval, Size
from mediator.notation.text import has_controls
from mediator.outputs.errors import BrokenError, RenewalError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports import archive
from mediator.outputs.transports.base import Transport
from mediator.outputs.transports.overlap import Overlap
from mediator.outputs.transports.packing import packing_of
from mediator.outputs.transports.stdout import write_all
from mediator.system import clock
from mediator.system.files import make_folder, sync_file
from mediator.system.worker import Worker
from mediator.trouble import kinds
from mediator.trouble.process import report

if TYPE_CHECKING:
    from mediator.outputs.transports.packed_file import PackedFile

_REPACKED_AT_A_STOP = 4 * 2**20
"""Repacking a larger file than this would hold up a stop."""
_GATHERED_AT_MOST = 64 * 1024
_UNSYNCED_AT_MOST = 512 * 1024
"""At most so many octets stay unsynced. Meanwhile their records take ten times as much memory."""
_PAST_THE_TURN = 0.03
"""It waits so many seconds past the end of a period, so that a file's name is surely of the new
one."""
_HAS_WRITTEN = "has written"
"""This is among an output's quirks once it has had a record that was no repeat."""


class FileTransport(Transport):
    """A packet counts as delivered once it is synced. A thread does the waiting.

    Packets gather in memory until then, for even a write that is not synced wears a card. In a
    compressed file each write is synced, so that only its last member can be torn.
    """

    class Keys(Transport.Keys):
        rotate_size: Annotated[Size, Field(ge=1)] = 100 * 2**20
        rotate_interval: Interval | None = None
        rotate_keep: Count | None = None
        """How many rotated files to keep; with rotate_interval, how many periods. Default: all."""

    keys: Keys
    is_exclusive = True
    reconnect = 5
    dials = has_connection = False
    _worker: Worker | None = None
    _descriptor: int | None = None
    _packed: "PackedFile | None" = None
    _overlap = Overlap()
    _recent = b""
    """While it opens, this has the last packets of the compressed file that it goes on in."""
    _syncing: asyncio.Task[None] | None = None
    _synced = _written = _size = _length = 0
    """Packets, packets, and octets with and without those that have gathered. `_size` counts those
    before they are compressed, and is 0 while the file has no records."""
    _unsynced = _synced_length = 0
    _is_due = _has_jumped = False
    """It is to be rotated. If the clock has jumped, no time has passed, so no old period goes."""
    _dated = 0.0
    """The file has records of this date. It is no date if the clock was not set."""
    _failure: OSError | RenewalError | None = None

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        path = endpoint.path
        if endpoint.host or not path.startswith("/") or path.endswith("/") or has_controls(path):
            return [("url", "this must name a file, as in file:///var/lib/readings.ipfix")]
        return []

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any) -> Iterator[Remark]:
        if "$" in endpoint.path:
            yield "url", "a $VARIABLE in a URL is not expanded"

    @property
    def holds_for(self) -> float:
        """Sync a little less than the journal waits, which then need not sync the same records."""
        seconds = self.context.gateway.journal.sync_after
        return seconds - min(seconds / 5, 3)

    @property
    def wants_header(self) -> bool:
        return not self._size

    async def open(self) -> None:
        self._gathered: list[bytes] = []
        self._path = Path(self.endpoint.path)
        self._worker = Worker("file")
        clock.look()
        today, self._correction = clock.today(), clock.correction()
        await self._worker.run(self._open, today)
        if self._size:
            self._schedule_rotation()

    def _open(self, today: float) -> None:
        path = self._path
        make_folder(path.parent)
        if path.exists() and not path.is_file():
            raise OSError(f"{path} is not a regular file")
        if packing := packing_of(path):
            from mediator.outputs.transports.packed_file import PackedFile  # noqa: PLC0415

            self._packed = PackedFile(path, packing)
        if path.exists() and not self._is_blank():
            self._take_over(today)
        access = os.O_RDWR if self._packed else os.O_WRONLY
        self._descriptor = os.open(path, access | os.O_APPEND | os.O_CREAT, 0o644)
        self._lock(self._descriptor)
        self._length = os.fstat(self._descriptor).st_size
        if self._packed:
            self._packed.begin(self._length)
            if not self._length:
                self._append(self._descriptor, b"")
        self._size, self._synced_length = 0 if self._is_blank() else self._length, self._length
        sync_file(path.parent)
        if self._packed and self.context.gateway.present:  # A replay may mean to repeat.
            self._expect_repeats()

    def _expect_repeats(self) -> None:
        """Only a crash leaves repeats of what has been rotated, so they come before any new record."""
        from mediator.outputs.transports.packed_file import written_before  # noqa: PLC0415

        recent, self._recent, document = self._recent, b"", self.document
        if document.appendable and _HAS_WRITTEN not in self.context.quirks:
            recent = written_before(archive.newest_first(self._path), document, recent)
        self._overlap = Overlap(recent, document.header if self.wants_header else b"")

    def _is_blank(self) -> bool:
        size = self._path.stat().st_size
        if self._packed and size == len(self._packed.blank):
            return self._path.read_bytes() == self._packed.blank
        return not size

    def _take_over(self, today: float) -> None:
        """Mend the file that is there, and rotate it unless this session can go on in it."""
        path, found = self._path, self._path.stat()
        with path.open("r+b") as file:
            self._lock(file.fileno())
            is_packed = not self._packed or self._packed.is_packed(file)
            whole, can_continue = self._mend(file, found.st_size)
            kind = kinds.FILE_DAMAGED if is_packed else kinds.FILE_NOT_PACKED
            if (
                whole is None
                and is_packed
                and self._packed
                and self._packed.is_foreign(file, self.document)
            ):
                kind = kinds.FILE_FOREIGN
        self._dated = found.st_mtime
        if is_old := self._periods_passed(today) > 0:
            self._dated = 0
        if whole is None:
            aside = self._rotate(today, is_due=False, is_packed=is_packed)
            report(kind, file=path, kept_as=aside)
        elif whole and (is_old or whole >= self.keys.rotate_size or not can_continue):
            self._rotate(today, is_due=is_old)

    def _mend(self, file: BinaryIO, size: int) -> tuple[int | None, bool]:
        """Cut off a torn end. Return the file's length, or None if it is damaged or in another
        format, and whether this session's format can go on in it."""
        document, salvage = self.document, b""
        if not self._packed:
            whole, can_continue = document.whole_length(file), document.can_continue(file)
        elif survey := self._packed.survey(file, document):
            whole, can_continue = survey.length, document.can_continue(BytesIO(survey.start))
            salvage = survey.salvage and self._packed.pack(survey.salvage)
            self._recent = survey.recent if can_continue else b""
        else:
            return None, False
        if whole is not None and whole < size:
            file.truncate(file.seek(whole))
            report(kinds.FILE_END_CUT, file=self._path, octets=size - whole)
            if salvage:
                whole += file.write(salvage)
                file.flush()
        if self._packed:  # What a killed daemon has written counts as delivered from now on.
            os.fdatasync(file.fileno())
        return whole, can_continue

    def _periods_passed(self, today: float) -> float:
        """Return how many periods today lies after the file's own. Without two dates nobody can say."""
        interval = self.keys.rotate_interval
        if not (interval and archive.is_date(self._dated) and archive.is_date(today)):
            return 0
        return today // interval - self._dated // interval

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"another mediator is writing to {self._path}") from None

    def _rotate(self, today: float, *, is_due: bool, is_packed: bool = True) -> Path:
        keys, path = self.keys, self._path
        self._recent = b""
        rotated = path if self._is_blank() else archive.rotate(path, today, is_packed=is_packed)
        if keep := keys.rotate_keep:
            archive.prune(
                path, keep, keys.rotate_size, keys.rotate_interval, today if is_due else None
            )
        return rotated

    def _schedule_rotation(self) -> None:
        if (interval := self.keys.rotate_interval) and self.check_at is None:
            self.check_at = time.monotonic() + interval - clock.today() % interval + _PAST_THE_TURN

    def check(self) -> None:
        """A step of the clock moves the end of the period, or leaves the period altogether."""
        is_due = self.check_at is not None and time.monotonic() >= self.check_at
        if self._correction != clock.correction():
            self._correction, self.check_at = clock.correction(), None
            if passed := self._periods_passed(clock.today()):
                is_due, self._has_jumped = True, passed < 0 or self.sent > 0
            if self._size:
                self._schedule_rotation()
        if is_due:
            self._is_due = True
            self.end(RenewalError("the file is due for rotation"))
        if self.ended:
            raise self.ended

    async def send(self, parcel: Parcel) -> None:
        is_resending = self.context.is_resending
        packets = self._overlap.without_repeats(parcel.packets, is_meant=is_resending)
        repeats = len(parcel.packets) - len(packets)
        self.sent += repeats
        parcel = Parcel(parcel.entries, [*packets], parcel.data_sets[repeats:])
        if packets and not is_resending:
            self.context.quirks.add(_HAS_WRITTEN)
        count = await self._gather(parcel)
        while count < len(parcel.packets) and self._packed and self._synced < self.sent:
            await self._flush(sync=True)  # Compressing what has gathered makes room.
            if self._size < self.keys.rotate_size * 7 / 8:
                count = await self._gather(parcel := _after(parcel, count))
        if count < len(parcel.packets):
            self._is_due = True
            raise RenewalError("the file is full")

    async def _gather(self, parcel: Parcel) -> int:
        """Take as many packets as the file has room for, and return their number."""
        count = self._fitting(parcel)
        self._gathered.append(octets := b"".join(parcel.packets[:count]))
        self.sent, self._size = self.sent + count, self._size + len(octets)
        self._unsynced += len(octets)
        if octets and archive.is_date(today := clock.today()):
            self._dated = today
        if self._unsynced > _UNSYNCED_AT_MOST:
            await self._flush(sync=True)
        elif self._size - self._length > _GATHERED_AT_MOST and not self._packed:
            await self._flush(sync=False)
        self._schedule_rotation()
        if self._syncing is None or self._syncing.done():
            self._syncing = asyncio.create_task(self._sync_soon())
        return count

    def _fitting(self, parcel: Parcel) -> int:
        """Return how many packets the file has room for. An empty file takes one Data Set whatever
        its size."""
        room, start = self.keys.rotate_size - self._size, 0
        if sum(map(len, parcel.packets)) <= room:
            return len(parcel.packets)
        for index, packet in enumerate(parcel.packets):
            if parcel.data_sets[index] is not parcel.data_sets[start]:
                start = index
            if (room := room - len(packet)) < 0 and (start or self._size):
                return start
        return len(parcel.packets)

    async def _flush(self, *, sync: bool) -> None:
        assert self._worker
        octets, self._gathered = b"".join(self._gathered), []
        self._unsynced = 0 if sync else self._unsynced
        if self._synced < self.sent:
            growth = await self._worker.run(self._write, octets, self.sent, sync)
            self._size += growth - len(octets)

    def _write(self, octets: bytes, sent: int, sync: bool) -> int:
        """Return by how much `_size` has really grown. After a failure nothing more is written, or
        the file would have a hole."""
        assert self._descriptor is not None
        before = self._length
        if self._packed and octets and before == len(self._packed.blank):
            before = 0
        try:
            if octets and not self._failure:
                if not self._is_in_place():
                    raise RenewalError("the file was moved or cut short by another program")
                self._append(self._descriptor, octets)
            self._written = self._written if self._failure else sent
        except (OSError, RenewalError) as error:
            self._failure = error
        if sync or self._failure:
            self._sync(self._descriptor)
        if self._failure:
            raise self._failure
        if self._packed and self._packed.is_slack(self._length):
            self._repack(self._packed)
        return self._length - before

    def _append(self, descriptor: int, content: bytes) -> None:
        octets, start = self._packed.pack(content) if self._packed else content, self._length
        try:
            write_all(descriptor, octets)
        except OSError:
            os.ftruncate(descriptor, start)
            raise
        self._length += len(octets)
        if self._packed:
            self._packed.note_member(range(start, self._length), len(content))

    def _repack(self, packed: "PackedFile") -> None:
        """If that fails, as on a disk without room for the copy, the file merely stays larger."""
        assert self._descriptor is not None
        try:
            old, self._descriptor = self._descriptor, packed.repack(self._descriptor)
        except (OSError, ValueError) as error:
            report(kinds.FILE_NOT_REPACKED, file=self._path, cause=BrokenError.of(error))
            return
        self._length = self._synced_length = os.fstat(self._descriptor).st_size
        try:
            os.close(old)
            sync_file(self._path.resolve().parent)
        except (
            OSError
        ) as error:  # A power cut could bring the old file back, without later records.
            self._failure = error
            raise

    def _sync(self, descriptor: int) -> None:
        """What a failed sync covered may be gone, though the next one succeeds. So it is cut off,
        for the next session to write anew."""
        try:
            os.fdatasync(descriptor)
        except OSError as error:
            self._failure, self._written, self._length = error, self._synced, self._synced_length
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, min(self._length, os.fstat(descriptor).st_size))
        self._synced, self._synced_length = self._written, self._length

    def _is_in_place(self) -> bool:
        assert self._descriptor is not None
        with contextlib.suppress(FileNotFoundError):
            found = self._path.stat()
            is_same = os.path.samestat(found, os.fstat(self._descriptor))
            return is_same and found.st_size >= self._length
        return False

    async def _sync_soon(self) -> None:
        try:
            while self._synced < self.sent:
                await asyncio.sleep(self.holds_for)
                await self._flush(sync=True)
                self.owner.wake()
        except (OSError, RenewalError) as error:
            self.end(error if isinstance(error, RenewalError) else BrokenError.of(error))

    async def settle(self) -> None:
        await self._flush(sync=True)

    def acknowledged(self) -> int:
        return self._synced

    async def finish(self) -> None:
        assert self._worker
        await self.settle()
        is_stopping = self.context.stop_at is not None and self._length < _REPACKED_AT_A_STOP
        if (self._is_due or is_stopping) and self._packed and self._packed.has_slack(self._length):
            await self._worker.run(self._repack_if_in_place, self._packed)
        if self._is_due and await self._worker.run(self._is_in_place):
            ended = self._dated if self._has_jumped else clock.today()
            await self._worker.run(self._rotate, ended, is_due=not self._has_jumped)

    def _repack_if_in_place(self, packed: "PackedFile") -> None:
        if not self._failure and self._is_in_place():
            self._repack(packed)

    async def release(self) -> None:
        if self._syncing:
            self._syncing.cancel()
        if self._worker:
            closing = asyncio.ensure_future(self._worker.run(self._close))
            await asyncio.wait([closing], timeout=1)  # The next session needs the lock.
            self._worker.close()

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)


def _after(parcel: Parcel, count: int) -> Parcel:
    return Parcel(parcel.entries, parcel.packets[count:], parcel.data_sets[count:])
