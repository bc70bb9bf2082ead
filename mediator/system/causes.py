"""The system's errors, in words that an operator can act on."""

import errno
import os
import re
import socket
import ssl
from pathlib import Path

_REMEDIES = {
    errno.ECONNREFUSED: "nothing listens there, so check the port and that the peer runs",
    errno.ECONNRESET: "the peer crashed or refused what it was sent, so look at its log",
    errno.EPIPE: "the other end has stopped reading",
    errno.ETIMEDOUT: "the peer or the path to it is down, or a firewall drops the packets",
    errno.ENETUNREACH: "this machine has no route there, so check its uplink",
    errno.EHOSTUNREACH: "the host is off, or a router or firewall refuses the way",
    errno.EADDRNOTAVAIL: (
        "this machine does not have the address, or not yet; "
        "bring up its interface, or add it with `ip address add`"
    ),
    errno.EADDRINUSE: "another program has this port; stop it or choose another",
    errno.EPERM: "a firewall or the service's sandbox forbids it",
    errno.EMFILE: "raise the limit on open files, or lower limits.connections and max_sessions",
    errno.ENOSPC: "free some space on the disk",
    errno.EROFS: "under systemd, files belong in the state folder; else the disk may be failing",
    errno.EOVERFLOW: (
        "a 32-bit system knows no date after January 2038, so check the clock, "
        "and `touch` a file that has such a date"
    ),
    errno.EIO: "the disk or device is failing or has gone",
}
_TLS_REMEDIES = {
    "WRONG_VERSION_NUMBER": "the other end does not speak TLS",
    "RECORD_LAYER_FAILURE": "the other end does not speak TLS",
    "PEM lib": "the certificate or the key is not in PEM, or the two files are swapped",
    "KEY_VALUES_MISMATCH": "the key does not belong to the certificate",
    "CERTIFICATE_REQUIRED": "the other end wants a certificate; set tls.cert",
    "UNKNOWN_CA": "the other end does not trust the authority behind tls.cert",
    "CERTIFICATE_VERIFY_FAILED": "check tls.ca, the name in the certificate, and the clock",
}


def try_opening(*paths: Path | None) -> None:
    """Raise the system's error for a file that cannot be read. OpenSSL's own names no file."""
    for path in filter(None, paths):
        path.open().close()


def in_words(error: BaseException) -> str:
    if isinstance(error, ssl.SSLError):
        found = [remedy for reason, remedy in _TLS_REMEDIES.items() if reason in str(error)]
        return "; ".join([re.sub(r" \(_ssl\.c:\d+\)", "", str(error)), *found])
    if isinstance(error, socket.gaierror):
        return f"the name does not resolve: {error.strerror}"
    if isinstance(error, ConnectionError) and not error.args:
        return "the peer closed the connection"
    if not isinstance(error, OSError) or not error.errno:
        return str(error) or ("timed out" if isinstance(error, TimeoutError) else repr(error))
    text = os.strerror(error.errno)
    is_plain = text.lower() in (error.strerror or text).lower()  # else it has words of its own
    text = text if is_plain else str(error.strerror)
    text += f": {error.filename}" if error.filename else ""
    return f"{text}; {_REMEDIES[error.errno]}" if is_plain and error.errno in _REMEDIES else text
