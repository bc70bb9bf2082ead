"""Binding a socket, and noticing when the network changes under it."""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import time
from typing import Annotated, Any

from pydantic import StringConstraints

from mediator.listeners.base import Listener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.system.causes import in_words
from mediator.system.sockets import has_address, look_up

_WATCH_EVERY, _RESOLVE_EVERY = 1, 10


def sender_address(host: str, scope: int) -> str:
    """An IPv4-mapped address is the IPv4 address; a link-local one has its interface's name."""
    if host.startswith("::ffff:") and "." in host:
        return host[7:]
    host = host.partition("%")[0]
    if not scope:
        return host
    try:
        return f"{host}%{socket.if_indextoname(scope)}"
    except OSError:
        return f"{host}%{scope}"


def interface_index(name: str) -> int:
    try:
        return int(name) if name.isdigit() else socket.if_nametoindex(name)
    except OSError:
        raise OSError(errno.ENODEV, f"there is no network interface {name}") from None


def ip_literal(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return None


class NetworkListener(Listener):
    class Keys(Listener.Keys):
        interface: (
            Annotated[str, StringConstraints(pattern=r"^[\w.@-]+$", max_length=15)] | None
        ) = None
        """Listen only on this network interface."""

    keys: Keys
    _watch: asyncio.Task[None] | None = None

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        if endpoint.path.strip("/") or endpoint.query:
            may_poll = endpoint.scheme.startswith(("coap", "http"))
            hint = "; or set poll, to ask a device there" if may_poll else ""
            return [("url", f"this must be {endpoint.scheme}://address:port{hint}")]
        address = ip_literal(endpoint.host)
        if address and needs_interface(address) and "%" not in endpoint.host and not keys.interface:
            return [("url", f"a link-local address needs its interface, as in [{address}%lowpan0]")]
        return []

    def rehearse(self) -> None:
        self.reload()
        self.unbind(self.bind())

    def bind(self) -> socket.socket:
        assert self.socket_type
        self._interfaces: dict[str, int] = {}
        sock = self.inherited.dup() if self.inherited else self._new_socket()
        try:
            sock.setblocking(False)
            self.prepare(sock)
            if not self.inherited:
                if self.keys.interface:
                    self.index_of(self.keys.interface)
                    sock.setsockopt(
                        socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.keys.interface.encode()
                    )
                sock.bind(self._address)
        except OSError:
            sock.close()
            raise
        self.port = sock.getsockname()[1]
        if self.depends_on_network():
            self._watch = asyncio.create_task(self._watch_network())
        return sock

    def _new_socket(self) -> socket.socket:
        assert self.socket_type
        host, _, interface = self.endpoint.host.partition("%")
        found = socket.getaddrinfo(host or "::", self.endpoint.port, type=socket.SOCK_DGRAM)
        self._resolved_at = time.monotonic()
        family, *_, address = min(found, key=lambda each: each[0])  # a name's IPv4 address first
        self._address: Any = address
        if (interface := interface or self.keys.interface or "") and family == socket.AF_INET6:
            self._address = (*address[:3], self.index_of(interface))
        try:
            sock = socket.socket(family, *self.socket_type)
        except OSError as error:
            if error.errno != errno.EAFNOSUPPORT or address[0] != "::":
                raise
            self._address = "0.0.0.0", address[1]  # a kernel without IPv6
            return socket.socket(socket.AF_INET, *self.socket_type)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not self.site.dual_stack)
        return sock

    def prepare(self, sock: socket.socket) -> None:
        """Set options before binding."""

    def index_of(self, interface: str) -> int:
        index = self._interfaces[interface] = interface_index(interface)
        return index

    def _has_own_address(self) -> bool:
        address = ip_literal(self.endpoint.host or "::")
        is_lasting = address and (
            address.is_unspecified or address.is_loopback or address.is_multicast
        )
        return not (is_lasting or self.inherited or self.endpoint.host == "localhost")

    def depends_on_network(self) -> bool:
        return bool(self._interfaces) or self._has_own_address()

    async def _watch_network(self) -> None:
        try:
            while True:
                await asyncio.sleep(_WATCH_EVERY)
                await self.follow_network()
        except OSError as error:
            self.sink.broken(in_words(error))

    async def follow_network(self) -> None:
        """Raises OSError if the socket has gone deaf, as when a border router makes its interface anew."""
        for name, index in self._interfaces.items():
            with contextlib.suppress(OSError):
                if interface_index(name) == index:
                    continue
            raise OSError(f"the network interface {name} has gone")
        if not self._has_own_address():
            return
        host, *_ = self._address
        if not has_address(self._address):
            raise OSError(f"this machine no longer has the address {host}")
        if (
            not ip_literal(self.endpoint.host)
            and time.monotonic() > self._resolved_at + _RESOLVE_EVERY
        ):
            self._resolved_at = time.monotonic()
            with contextlib.suppress(socket.gaierror):
                if all(found != host for _, (found, *_) in await look_up(self.endpoint.host, None)):
                    raise OSError(f"{self.endpoint.host} has a new address")

    def unbind(self, sock: socket.socket) -> None:
        if self._watch:
            self._watch.cancel()
        asyncio.get_running_loop().remove_reader(sock.fileno())
        sock.close()


def needs_interface(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bool:
    is_link_group = address.is_multicast and address.packed[1] & 0x0F <= 2
    return address.version == 6 and (address.is_link_local or is_link_group)
