"""Runs inside the service's sandbox, and makes the less common system calls of the store."""

import mmap
import os
from pathlib import Path

assert "Seccomp:\t2" in Path("/proc/self/status").read_text()
assert len(Path("/proc/sys/kernel/random/boot_id").read_text()) == 37

path, far = Path(os.environ["STATE_DIRECTORY"], "probe"), 2**32
for descriptor in os.open(path, os.O_RDWR | os.O_CREAT), os.memfd_create("probe"):
    os.posix_fallocate(descriptor, far, 4096)
    with mmap.mmap(descriptor, 4096, offset=far) as mapped:
        mapped.madvise(mmap.MADV_RANDOM)
        mapped[:4] = b"kept"
        mapped.flush()
    os.fdatasync(descriptor)
    os.posix_fadvise(descriptor, far, 4096, os.POSIX_FADV_DONTNEED)
    os.preadv(descriptor, [found := bytearray(4)], far)
    assert found == b"kept"
path.unlink()
