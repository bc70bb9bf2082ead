"""A disk that hangs and fails on request, for a daemon that preloads `disk.c`."""

import contextlib
import errno
import mmap

from tests.support.tools import ROOT, shell, wait_for

_HANGS, _WRITE_ERROR, _SYNCS_TO_FAIL, _SYNCS_TO_PASS = range(4)


class Disk:
    def __init__(self, scratch, folder):
        """`folder` is what lies on the disk."""
        self.folder, control = folder, scratch / "faults"
        (scratch / "synced").mkdir()
        control.write_bytes(bytes(16))
        with control.open("r+b") as file:
            self._faults = memoryview(mmap.mmap(file.fileno(), 0)).cast("i")
        shell(f"cc -Wall -Werror -shared -fPIC -o {scratch}/disk.so {ROOT}/tests/support/disk.c")
        self.environment = {
            "LD_PRELOAD": f"{scratch}/disk.so",
            "DISK_FAULTS": str(control),
            "DISK_FOLDER": str(folder),
            "DISK_SYNCED": str(scratch / "synced"),
        }

    @contextlib.contextmanager
    def _with(self, fault, value):
        self._faults[fault] = value
        try:
            yield
        finally:
            self._faults[fault] = 0

    def hanging(self):
        return self._with(_HANGS, 1)

    def read_only(self):
        return self._with(_WRITE_ERROR, errno.EROFS)

    def failing_writes(self):
        return self._with(_WRITE_ERROR, errno.EIO)

    def failing_syncs(self):
        return self._with(_SYNCS_TO_FAIL, 10**9)

    @contextlib.contextmanager
    def failing_one_sync(self, after=0):
        """The block must cause the sync, which is waited for at its end."""
        self._faults[_SYNCS_TO_PASS] = after
        with self._with(_SYNCS_TO_FAIL, 1):
            yield
            wait_for(lambda: not self._faults[_SYNCS_TO_FAIL])


@contextlib.contextmanager
def full(folder):
    """Fill a small file system to its last block."""
    shell(f"cat /dev/zero >> {folder}/filler || true")
    try:
        yield
    finally:
        (folder / "filler").unlink()


def small_disk(folder, size):
    """Mount one. Only a test that has a namespace of its own may."""
    shell(f"mkdir {folder}; mount -t tmpfs -o size={size} small {folder}")
    return folder
