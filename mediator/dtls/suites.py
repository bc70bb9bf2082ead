"""The cipher suites that an operator may choose for a listener, by OpenSSL's names."""

import ctypes
import difflib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mediator.dtls.context import Context
from mediator.dtls.openssl import lib
from mediator.dtls.trust import Files

_EXCHANGES = "PSK", "ECDHEPSK", "ECDH"
_CIPHERS = "AES", "ARIA", "CAMELLIA", "CHACHA20"


class Suite(NamedTuple):
    """The last three are the Kx, Au and Enc that `openssl ciphers -v` prints."""

    standard_name: str
    exchange: str
    authentication: str
    cipher: str

    @property
    def flaw(self) -> str | None:
        """Say why no listener can have it."""
        if self.authentication == "None":
            return "has no authentication"
        if self.cipher == "None":
            return "has no encryption"
        if self.exchange == "any":
            return "is for TLS 1.3, and not for DTLS 1.2"
        if self.exchange not in _EXCHANGES:
            return "has a key exchange that the listener lacks; it has PSK, ECDHE-PSK and ECDHE"
        if not self.cipher.upper().startswith(_CIPHERS):
            return "has a cipher that is too weak"
        return None


@functools.cache
def known() -> dict[str, Suite]:
    """Return all that this machine's OpenSSL has."""
    context = Context("ALL:COMPLEMENTOFALL", Files(), is_server=False)
    stack, room = lib.SSL_CTX_get_ciphers(context.pointer), ctypes.create_string_buffer(256)
    suites = {}
    for index in range(lib.OPENSSL_sk_num(stack)):
        cipher = lib.OPENSSL_sk_value(stack, index)
        name, *words = lib.SSL_CIPHER_description(cipher, room, len(room)).decode().split()
        parts = dict(word.split("=", 1) for word in words if "=" in word)
        standard_name = (lib.SSL_CIPHER_standard_name(cipher) or b"").decode()
        suites[name] = Suite(standard_name, parts["Kx"], parts["Au"], parts["Enc"])
    return suites


def mistakes(names: Sequence[str], *, has_keys: bool, has_certificate: bool) -> Iterator[str]:
    """OpenSSL itself passes over a name that it does not know, and takes `ALL` for a name."""
    for name in names:
        suite = known().get(name)
        if not suite:
            yield f"OpenSSL has no suite {name!r}; {_hint(name)}"
        elif suite.flaw:
            yield f"{name} {suite.flaw}"
        elif suite.authentication == "PSK" and not has_keys:
            yield f"{name} needs psk_file"
        elif suite.authentication != "PSK" and not has_certificate:
            yield f"{name} needs tls"


def _hint(name: str) -> str:
    """A modem's manual gives the standard names."""
    for own, suite in known().items():
        if suite.standard_name == name.upper():
            return f"its name for that is {own}"
    usable = [own for own, suite in known().items() if not suite.flaw]
    if close := difflib.get_close_matches(name.upper(), usable, 1):
        return f"did you mean {close[0]}?"
    return "`openssl ciphers -v` lists them, and each is an item of its own here"


def warnings(names: Sequence[str], files: Files, *, has_keys: bool) -> Iterator[str]:
    """Yield what keeps out meters that have a credential. The names have no mistakes."""
    by_certificate = [name for name in names if known()[name].authentication != "PSK"]
    if has_keys and len(by_certificate) == len(names):
        yield "none of these is a PSK suite, so no meter of psk_file can come in"
    if not files.cert:
        return
    if not by_certificate:
        yield "all of these are PSK suites, so no meter can come in with a certificate"
    try:
        context = Context(":".join(names), files, is_server=True)
    except OSError:  # The warnings about `tls` say why.
        return
    key = lib.SSL_CTX_get0_privatekey(context.pointer)
    is_rsa = any(lib.EVP_PKEY_is_a(key, kind) for kind in (b"RSA", b"RSA-PSS"))
    for name in by_certificate:
        needed = known()[name].authentication
        if (needed == "RSA") != is_rsa:
            yield f"{name} cannot be used, for it needs an {needed} key in tls.cert"
