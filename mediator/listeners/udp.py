"""UDP, the way in for most meters."""

import ipaddress
import socket
from collections.abc import Hashable
from typing import Annotated, Any, cast

from pydantic import AfterValidator

from mediator.listeners.datagram import DatagramListener
from mediator.listeners.multicast import Memberships
from mediator.listeners.network import ip_literal, needs_interface, sender_address
from mediator.listeners.recvmmsg import SLOTS, Receiver, read_name
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import ONE_OR_MORE
from mediator.trouble import kinds

_BATCH_DATAGRAMS, _BATCH_OCTETS = 512, 2**18


def _group(text: str) -> str:
    address, _, interface = text.strip("[]").partition("%")
    try:
        is_group = ipaddress.ip_address(address).is_multicast
    except ValueError:
        is_group = False
    if not is_group:
        raise ValueError(f"{text!r} is not a multicast group, such as ff02::1%lowpan0")
    return f"{address}%{interface}" if interface else address


class UdpListener(DatagramListener):
    """Reads plain UDP in batches, also from multicast groups."""

    class Keys(DatagramListener.Keys):
        groups: Annotated[list[Annotated[str, AfterValidator(_group)]], ONE_OR_MORE] = []
        """Multicast groups to join."""

    keys: Keys

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = super().mistakes(endpoint, keys)
        host = ip_literal(endpoint.host or "::")
        for group in keys.groups:
            address = ip_literal(group)
            if not host or not host.is_unspecified or (address and address.version > host.version):
                return [*found, ("groups", "groups need the wildcard address: udp://[::]")]
            if address and needs_interface(address) and "%" not in group and not keys.interface:
                found.append(("groups", f"{group} needs its interface, as in {group}%lowpan0"))
        return found

    @staticmethod
    def resolve(sender: Hashable) -> tuple[str, int]:
        host, port, scope = read_name(cast(bytes, sender))
        return sender_address(host, scope) if scope else host, port

    def open(self) -> None:
        super().open()
        self._receiver = Receiver(self._socket)

    def prepare(self, sock: socket.socket) -> None:
        super().prepare(sock)
        groups = list(self.keys.groups)
        if (host := ip_literal(self.endpoint.host)) and host.is_multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            groups.append(self.endpoint.host)
        self._memberships = Memberships(sock, groups, self.keys.interface)
        self._memberships.renew()

    def depends_on_network(self) -> bool:
        return bool(self._memberships.groups) or super().depends_on_network()

    async def follow_network(self) -> None:
        await super().follow_network()
        for group, cause in self._memberships.renew().items():
            self.reporter.report(kinds.CANNOT_JOIN, topic=group, group=group, cause=cause)

    def read_batch(self) -> tuple[int, int, bool]:
        senders: list[bytes] = []
        datagrams: list[bytes] = []
        count, octets = SLOTS, 0
        while count == SLOTS and len(datagrams) < _BATCH_DATAGRAMS and octets < _BATCH_OCTETS:
            count, size = self._receiver.receive(senders, datagrams)
            octets += size
        if datagrams:
            self.sink.receive(senders, datagrams)
        return len(datagrams), octets, count == SLOTS
