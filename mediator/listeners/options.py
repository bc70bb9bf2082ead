"""The keys of a listener that its transport reads."""

import ipaddress
import ssl
from typing import Annotated

from pydantic import AfterValidator, Field, StringConstraints

from mediator.notation.settings import ONE_OR_MORE, FilePath, Interval, Settings, Size


def _group(text: str) -> str:
    address, _, interface = text.strip("[]").partition("%")
    try:
        is_group = ipaddress.ip_address(address).is_multicast
    except ValueError:
        is_group = False
    if not is_group:
        raise ValueError(f"{text!r} is not a multicast group, such as ff02::1%lowpan0")
    return f"{address}%{interface}" if interface else address


class ServerTls(Settings):
    cert: FilePath
    """This listener's certificate, with its chain."""
    key: FilePath | None = None
    """Its private key, unless `cert` holds that too."""
    ca: FilePath | None = None
    """With this, a meter needs a certificate from one of these authorities."""

    def context(self) -> ssl.SSLContext:
        """Raises OSError."""
        for path in filter(None, (self.cert, self.key, self.ca)):
            path.open().close()  # OpenSSL's own error names no file
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key, password="")
        # A meter that never reads would close with a reset if tickets lay unread in its socket.
        context.num_tickets = 0
        if self.ca:
            context.load_verify_locations(self.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


class Options(Settings):
    interface: Annotated[str, StringConstraints(pattern=r"^[\w.@-]{1,15}$")] | None = None
    """Listen only on this network interface."""
    groups: Annotated[list[Annotated[str, AfterValidator(_group)]], ONE_OR_MORE] = []
    """Multicast groups to join."""
    receive_buffer: Annotated[Size, Field(ge=4096, le=2**29)] = 4 * 2**20
    """Where the kernel keeps datagrams during a burst."""
    keepalive: Annotated[Interval, Field(ge=1, le=32767)] = 600
    """The silence after which a connection is probed. A meter that answers may sleep for ever."""
    tls: ServerTls | None = None
