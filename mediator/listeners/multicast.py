"""A socket's multicast groups, kept joined as interfaces come, go and are reset."""

import contextlib
import errno
import socket
import struct
from collections.abc import Sequence
from pathlib import Path

from mediator.listeners.network import interface_index
from mediator.system.causes import in_words

_NO_MULTICAST = (errno.ENODEV, errno.EINVAL, errno.EADDRNOTAVAIL)


class Memberships:
    def __init__(self, sock: socket.socket, groups: Sequence[str], interface: str | None) -> None:
        """A group without an interface of its own is joined on `interface`, or else on each."""
        self.groups = groups
        self._socket, self._interface = sock, interface
        self._joined: set[tuple[str, int]] = set()

    def renew(self) -> dict[str, str]:
        """Returns why a group cannot be heard, for each that cannot."""
        wanted: dict[tuple[str, int], tuple[str, bool]] = {}
        faults = {}
        for group in self.groups:
            host, _, name = group.partition("%")
            try:
                name = name or self._interface or ""
                indexes = [interface_index(name)] if name else [i for i, _ in socket.if_nameindex()]
            except OSError as error:
                faults[group] = in_words(error)
            else:
                wanted |= {(host, index): (group, bool(name)) for index in indexes}
        for each in self._joined - (wanted.keys() - _forgotten(self._joined)):
            self._joined.remove(each)
            with contextlib.suppress(OSError):
                _set_membership(self._socket, *each, join=False)
        for each in wanted.keys() - self._joined:
            try:
                _set_membership(self._socket, *each, join=True)
            except OSError as error:
                group, is_named = wanted[each]
                if error.errno == errno.ENOBUFS:
                    faults[group] = "there are too many interfaces; name one, as in GROUP%lowpan0"
                elif error.errno != errno.EADDRINUSE and (
                    is_named or error.errno not in _NO_MULTICAST
                ):
                    faults[group] = in_words(error)
                if error.errno != errno.EADDRINUSE:  # systemd's socket may be a member already
                    continue
            self._joined.add(each)
        return faults


def _forgotten(joined: set[tuple[str, int]]) -> set[tuple[str, int]]:
    """An interface that has lost IPv6 for a moment, as by a low MTU, has lost its groups too."""
    with contextlib.suppress(OSError):
        if own := {(host, index) for host, index in joined if ":" in host}:
            rows = map(str.split, Path("/proc/self/net/igmp6").read_text().splitlines())
            kept = {(bytes.fromhex(group), int(index)) for index, _, group, *_ in rows}
            return {(h, i) for h, i in own if (socket.inet_pton(socket.AF_INET6, h), i) not in kept}
    return set()


def _set_membership(sock: socket.socket, group: str, index: int, *, join: bool) -> None:
    if ":" in group:
        option = socket.IPV6_JOIN_GROUP if join else socket.IPV6_LEAVE_GROUP
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", index)
        sock.setsockopt(socket.IPPROTO_IPV6, option, request)
    else:
        option = socket.IP_ADD_MEMBERSHIP if join else socket.IP_DROP_MEMBERSHIP
        request = socket.inet_aton(group) + bytes(4) + struct.pack("i", index)
        sock.setsockopt(socket.IPPROTO_IP, option, request)
