"""The settings of a TLS client, and the contexts that are made from them."""

import os
import ssl
from collections.abc import Callable, Collection, Iterator
from typing import Annotated, Any, ClassVar, TypeVar, cast

from pydantic import StringConstraints

from mediator.notation.keys import OwnKeys, Remark, exposed, unreadable
from mediator.notation.settings import FilePath, Settings
from mediator.system.causes import try_opening
from mediator.system.worker import in_thread

T = TypeVar("T")


class Tls(Settings):
    ca: FilePath | None = None
    """The authorities to trust, as PEM. Default: the system's."""
    cert: FilePath | None = None
    """The client certificate, with its chain."""
    key: FilePath | None = None
    """Its private key, unless `cert` holds that too."""
    server_name: Annotated[str, StringConstraints(pattern=r"^[\w:][\w.:-]*$")] | None = None
    """The name to expect in the server's certificate. Default: the URL's host."""
    verify: bool = True

    def context(self) -> ssl.SSLContext:
        """Make a context from the files. Raises OSError."""
        try_opening(self.ca, self.cert, self.key)
        context = ssl.create_default_context(cafile=self.ca)
        if not self.verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if self.cert:
            context.load_cert_chain(self.cert, self.key, password="")
        return context


_made: dict[tuple[Tls, object], tuple[list[object], Any]] = {}


async def current(make: Callable[[Tls], T], settings: Tls | None) -> T:
    """Return the context that `make` gives for the files as they are now. Raises OSError.

    A context with the system's authorities takes a megabyte, so one is made anew only when a file has
    changed, as when a certificate is renewed.
    """
    return await in_thread(_current, make, settings or Tls())


def _current(make: Callable[[Tls], T], tls: Tls) -> T:
    system = ssl.get_default_verify_paths()
    paths = [tls.cert, tls.key, *([tls.ca] if tls.ca else [system.cafile, system.capath])]
    found = map(os.stat, filter(None, paths))
    state: list[object] = [(each.st_ino, each.st_size, each.st_ctime_ns) for each in found]
    if (tls, make) not in _made or _made[tls, make][0] != state:
        _made[tls, make] = state, make(tls)
    return cast(T, _made[tls, make][1])


class ClientTlsKeys(OwnKeys):
    peer: ClassVar[str] = "server"
    tls: Tls | None = None

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        if self.tls and self.tls.key and not self.tls.cert:
            yield "tls", "key needs cert too"

    def warnings(self) -> Iterator[Remark]:
        yield from super().warnings()
        if self.tls:
            yield from unreadable("tls", self.tls.context)
        if self.tls and (key := self.tls.key or self.tls.cert):
            yield from exposed("tls", key)
        if self.tls and not self.tls.verify:
            yield "tls.verify", f"anyone on the path can pose as this {self.peer}"
