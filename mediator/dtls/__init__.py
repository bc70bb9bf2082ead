"""DTLS 1.2 (RFC 6347) on the system's OpenSSL, without sockets."""

import importlib


def unavailable() -> str | None:
    """The cause and the remedy, if this machine has no library for it."""
    try:
        importlib.import_module("mediator.dtls.openssl")
    except (OSError, AttributeError) as error:
        return f"DTLS needs OpenSSL 3, which Debian has as libssl3: {error}"
    return None
