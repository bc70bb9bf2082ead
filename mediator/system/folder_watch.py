"""Hearing from the kernel that something has left a folder, with inotify(7)."""

import asyncio
import contextlib
import ctypes
import os
from pathlib import Path

from mediator.system.worker import in_thread

_MOVED_FROM, _DELETE, _DELETE_SELF, _MOVE_SELF = 0x40, 0x200, 0x400, 0x800


class FolderWatch:
    """It costs nothing while nothing happens. Where the kernel has no watch to give, it is silent."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        self._descriptor: int = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self.has_changed = asyncio.Event()
        """This is set when a file or the folder itself has been deleted or moved."""
        if self._descriptor >= 0:
            asyncio.get_running_loop().add_reader(self._descriptor, self._read)

    async def follow(self, folder: Path) -> None:
        """Watch the folder that has this name now."""
        events = _MOVED_FROM | _DELETE | _DELETE_SELF | _MOVE_SELF
        await in_thread(self._libc.inotify_add_watch, self._descriptor, bytes(folder), events)

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._descriptor, 65536)
            self.has_changed.set()

    def close(self) -> None:
        if self._descriptor >= 0:
            asyncio.get_running_loop().remove_reader(self._descriptor)
            os.close(self._descriptor)
