"""sd_notify(3) and sd_listen_fds(3). Without systemd these do nothing."""

import asyncio
import contextlib
import os
import socket

_FIRST_DESCRIPTOR = 3


def notify(*lines: str, within: float = 1) -> None:
    """Tell systemd something, if it takes that `within` so many seconds."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        address = "\0" + path[1:] if path.startswith("@") else path
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(within)
            sock.sendto("\n".join(lines).encode(), address)


async def feed_watchdog() -> None:
    """From the event loop, so that a loop that hangs gets the service restarted."""
    own = str(os.getpid())
    interval = int(os.environ.get("WATCHDOG_USEC") or 0) / 3e6
    if not interval or os.environ.get("WATCHDOG_PID", own) != own:
        await asyncio.Event().wait()
    while True:
        notify("WATCHDOG=1", within=0)  # Reception must not wait, and the next one will do.
        await asyncio.sleep(interval)


def inherited_sockets() -> list[socket.socket]:
    if os.environ.get("LISTEN_PID") != str(os.getpid()):
        return []
    count = int(os.environ.get("LISTEN_FDS") or 0)
    return [socket.socket(fileno=_FIRST_DESCRIPTOR + n) for n in range(count)]
