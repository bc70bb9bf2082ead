"""The files that say who may come in over TLS or DTLS."""

import binascii
import hashlib
import re
import ssl
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from mediator.dtls.trust import Credential, Files, Trust
from mediator.listeners.network import NetworkListener
from mediator.notation.key_files import parse_keys, parse_serials, read_list
from mediator.notation.keys import Remark, exposed, unreadable
from mediator.notation.settings import FilePath, Settings
from mediator.system.causes import try_opening

_CERTIFICATE = re.compile(rb"-----BEGIN[A-Z ]* CERTIFICATE-----([^-]*)")
_MOST_REMARKS = 10


class ServerTls(Settings):
    """A TLS listener's own certificate, and the authorities that it trusts."""

    cert: FilePath
    """This listener's certificate, with its chain."""
    key: FilePath | None = None
    """Its private key, unless `cert` holds that too."""
    ca: FilePath | None = None
    """With this, a meter needs a certificate from one of these authorities."""
    revoked: FilePath | None = None
    """Lists the serial numbers of the meters' certificates that no longer count."""

    def context(self, *, is_strict: bool = False) -> ssl.SSLContext:
        """Make a context from the files. Raises OSError. `is_signed_directly` needs a strict
        one."""
        try_opening(self.cert, self.key, self.ca)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key, password="")
        # A meter that never reads would close with a reset if tickets lay unread in its socket.
        context.num_tickets = 0
        if self.ca:
            context.load_verify_locations(self.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        if is_strict:
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            # Without tickets, a session that was refused cannot be resumed.
            context.options |= ssl.OP_NO_TICKET
        return context


class TlsKeys(NetworkListener.Keys):
    tls: ServerTls | None = None

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        if self.tls and self.tls.revoked and not self.tls.ca:
            yield "tls", "revoked needs ca too, or nobody is asked for a certificate"

    def warnings(self) -> Iterator[Remark]:
        yield from super().warnings()
        if self.tls:
            yield from unreadable("tls", self.tls.context)
            yield from exposed("tls", self.tls.key or self.tls.cert)
        if self.tls and self.tls.revoked:
            yield from remarks_on("tls.revoked", self.tls.revoked, parse_serials)


def remarks_on(
    key: str,
    path: Path,
    parse: Callable[[str], tuple[object, list[str]]],
    read: Callable[[Path], str] = read_list,
) -> Iterator[Remark]:
    try:
        _, remarks = parse(read(path))
    except OSError as error:
        remarks = [f"this cannot be read: {error}"]
    yield from ((key, text) for text in remarks[:_MOST_REMARKS])
    if more := remarks[_MOST_REMARKS:]:
        yield key, f"{len(more)} more lines are like those"


def read_trust(
    before: Trust, psk_file: Path | None, tls: ServerTls | None
) -> tuple[Trust, OSError | None]:
    """What cannot be read stays as it was, and holds up no revocation in another file."""

    def keys(trust: Trust) -> Trust:
        return replace(trust, keys=parse_keys(read_list(psk_file))[0]) if psk_file else trust

    def revoked(trust: Trust) -> Trust:
        path = tls and tls.revoked
        return replace(trust, revoked=parse_serials(read_list(path))[0]) if path else trust

    def certificates(trust: Trust) -> Trust:
        if not tls:
            return trust
        tls.context()  # A file that is half written raises here, and so ends no session.
        files = Files(tls.cert, tls.key, tls.ca)
        contents = [path.read_bytes() if path else b"" for path in files]
        authorities = (
            binascii.a2b_base64(each + b"==") for each in _CERTIFICATE.findall(contents[-1])
        )
        return replace(
            trust,
            files=files,
            digest=_digest(b"".join(contents)),
            authorities=frozenset(map(_digest, authorities)),
        )

    trust, trouble = before, None
    for read in (keys, revoked, certificates):
        try:
            trust = read(trust)
        except OSError as error:
            trouble = error
        except binascii.Error:
            trouble = OSError("tls.ca has a damaged certificate")
    return trust, trouble


def credential_of(sock: ssl.SSLSocket, trust: Trust) -> Credential | None:
    """Its name is the first DNS name, or else the Common Name, as with DTLS."""
    certificate: Any = sock.getpeercert()
    if not certificate:
        return None
    names = [value for kind, value in certificate.get("subjectAltName", ()) if kind == "DNS"]
    subject = (pair for part in certificate["subject"] for pair in part)
    names += [value for kind, value in subject if kind == "commonName"]
    serial = int(certificate["serialNumber"], 16)
    return Credential(next(iter(names), "").encode(), None, serial, trust.authorities)


def is_signed_directly(sock: Any) -> bool:
    """Tell whether an authority signed the peer's certificate itself. Otherwise a meter whose
    certificate can sign could pose as any other. A resumed session has no chain, and passes."""
    return len(verified_chain(sock)) <= 2


def verified_chain(sock: Any) -> list[Any]:
    """Return the peer's certificates up to the authority. Before Python 3.13 only a private object
    has this method. A test fails if that changes."""
    source = sock if hasattr(sock, "get_verified_chain") else sock._sslobj
    return list(source.get_verified_chain() or ())


def _digest(octets: bytes) -> bytes:
    return hashlib.sha256(octets).digest()
