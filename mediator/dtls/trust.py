"""Who may come in, over DTLS or TLS."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

NOT_DIRECT = "it must be signed by an authority that is itself in tls.ca"
NO_NAME = "the certificate has no DNS name and no Common Name"


@dataclass(frozen=True, slots=True)
class Credential:
    """What a peer has proved: a pre-shared key, or else a certificate."""

    name: bytes
    key: bytes | None = field(default=None, repr=False)
    serial: int | None = None
    authorities: frozenset[bytes] = frozenset()
    """The one that has signed it; if that is not known, all that were trusted then."""


class Files(NamedTuple):
    cert: Path | None = None
    key: Path | None = None
    ca: Path | None = None


@dataclass(frozen=True)
class Trust:
    keys: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    files: Files = field(default_factory=Files)
    digest: bytes = b""
    """Of what those files hold."""
    authorities: frozenset[bytes] = frozenset()
    """The SHA-256 of each one's certificate."""
    revoked: frozenset[int] = frozenset()

    def objection(self, credential: Credential) -> str | None:
        """Why it no longer counts."""
        if credential.key is not None:
            is_listed = self.keys.get(credential.name) == credential.key
            return None if is_listed else "its key has left psk_file"
        if credential.serial in self.revoked:
            return f"its certificate, serial {credential.serial:X}, is in tls.revoked"
        return (
            None if credential.authorities <= self.authorities else "an authority has left tls.ca"
        )

    def only_adds_to(self, before: "Trust") -> bool:
        """Then what was agreed before may still be resumed."""
        is_alike = (self.files, self.digest) == (before.files, before.digest)
        return (
            is_alike and self.revoked <= before.revoked and before.keys.items() <= self.keys.items()
        )
