"""Asking a running daemon. See `control` for its side."""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SOCKET_NAME = "control.sock"


class NotRunningError(Exception):
    pass


@contextlib.contextmanager
def short_path(folder: Path) -> Iterator[str]:
    """A socket's path may have only 107 octets, whatever the folder is called."""
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET_NAME}"
    finally:
        os.close(descriptor)


def ask(folder: Path, **request: object) -> Iterator[Any]:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(60)
        try:
            with short_path(folder) as path:
                sock.connect(path)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunningError(f"no daemon is running on state_dir {folder}") from None
        except PermissionError:
            raise OSError(
                f"{folder} belongs to another user; run this as that user or as root"
            ) from None
        sock.sendall(json.dumps(request).encode() + b"\n")
        with sock.makefile("rb") as lines:
            yield from map(json.loads, lines)
