"""Making changes to a folder last through a power cut. Each of these waits on the disk."""

import errno
import os
from pathlib import Path


def sync_file(path: Path) -> None:
    """Sync a file, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fdatasync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some file systems cannot sync a folder, and need not.
            raise
    finally:
        os.close(descriptor)


def rename(old: Path, new: Path) -> Path:
    """Rename a file within its file system, over any that has the new name."""
    old.replace(new)
    sync_file(new.absolute().parent)
    return new


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a folder, and those above it, unless it is there."""
    missing = [each for each in (path.absolute(), *path.absolute().parents) if not each.exists()]
    path.mkdir(mode, parents=True, exist_ok=True)
    for each in missing:
        sync_file(each.parent)


def is_same_file(path: Path, descriptor: int) -> bool:
    """Tell whether an open file still has this name."""
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
