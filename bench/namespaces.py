"""A network and mounts of the benchmark's own, which the kernel removes however it ends."""

import ctypes
import os
from pathlib import Path

from bench.processes import LeftOutError, call

METERS = {4: "127.0.0.0/8", 6: "fd00:6c6f::/64"}
"""Where the simulated meters are, by IP version."""

_MOUNTS, _USERS, _NETWORK = 0x20000, 0x10000000, 0x40000000


def _unshare(flags: int) -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(flags):
        raise LeftOutError(f"cannot make a namespace: {os.strerror(ctypes.get_errno())}")


def own_network() -> None:
    """Nothing but loopback, for the calling thread and the programs that it starts."""
    _unshare(_NETWORK)
    call("ip", "link", "set", "lo", "up")
    call("ip", "route", "add", "local", METERS[6], "dev", "lo")


def isolate() -> None:
    """Call it before any thread is started."""
    user, group = os.geteuid(), os.getegid()
    if user:
        _unshare(_USERS)
        maps = {"setgroups": "deny", "uid_map": f"0 {user} 1", "gid_map": f"0 {group} 1"}
        for name, text in maps.items():
            Path("/proc/self", name).write_text(text)
    _unshare(_MOUNTS)
    call("mount", "--make-rprivate", "/")
    own_network()
