"""One end of a session: records go in, and datagrams come out.

OpenSSL works on memory buffers, which know no boundaries. So it is given one record at a time, and
what it writes is packed into datagrams again.
"""

import contextlib
import ctypes
import functools
import weakref
from collections.abc import Callable
from typing import Any

from mediator.dtls import certificates, openssl, records
from mediator.dtls.context import Context
from mediator.dtls.errors import CertificateError, DtlsError, PeerClosedError
from mediator.dtls.openssl import demand, lib
from mediator.dtls.records import Record
from mediator.dtls.trust import Credential, Trust

_ROOM = records.MAX_CONTENT + records.MAX_OVERHEAD
_BUFFER = ctypes.create_string_buffer(_ROOM)
"""For all connections, which therefore belong to one thread."""
_NO_ADDRESS = lib.BIO_ADDR_new()
_LEAST_FRAGMENT = 512
_LEAST_MTU = 256
"""Below it, a handshake fails without a reason."""
_connections: weakref.WeakValueDictionary[int, "Connection"] = weakref.WeakValueDictionary()


class Connection:
    """Its methods raise DtlsError when the session is over, and may have left an alert to send."""

    def __init__(self, context: Context, mtu: int) -> None:
        self.context, self._mtu = context, max(mtu, _LEAST_MTU)
        self.is_open = False
        self.has_failed = self._is_resting = False
        self._shortest = records.SHORTEST_FINISHED
        self._ssl = ssl = demand(lib.SSL_new(context.pointer), "a session")
        weakref.finalize(self, lib.SSL_free, ssl)
        self._in, self._out = (demand(lib.BIO_new(lib.BIO_s_mem()), "a buffer") for _ in "io")
        lib.SSL_set_bio(ssl, self._in, self._out)  # which owns them from here on
        demand(lib.SSL_ctrl(ssl, openssl.SET_MTU, self._mtu, None), "the packet size")
        (lib.SSL_set_accept_state if context.is_server else lib.SSL_set_connect_state)(ssl)
        _connections[ssl] = self

    def _offer(self, record: Record) -> None:
        lib.ERR_clear_error()
        lib.BIO_ctrl(self._in, openssl.BIO_RESET, 0, None)
        if self._is_safe(record):
            lib.BIO_write(self._in, record.as_1_2, len(record.octets))

    def _is_safe(self, record: Record) -> bool:
        """Older builds of OpenSSL end a session over a forged record that has no room for its nonce
        and tag. And if it refuses a header, for its version or length, it reads the content as
        further records, which would be past this check."""
        length = len(record.octets)
        if length > _LEAST_FRAGMENT and (session := lib.SSL_get_session(self._ssl)):
            code = lib.SSL_SESSION_get_max_fragment_length(session)  # RFC 6066 section 4
            if 1 <= code <= 4 and length > (256 << code) + records.MAX_OVERHEAD:
                return False
        return not record.epoch or length >= self._shortest

    def may_be_empty(self, record: Record) -> bool:
        """Tell whether a record has just the length of this session's nonce and tag."""
        return len(record.octets) == self._shortest

    def _raise_unless_waiting(self, result: int) -> None:
        kind = lib.SSL_get_error(self._ssl, result)
        reasons = openssl.take_errors()
        if kind == openssl.ERROR_WANT_READ:
            return
        if kind == openssl.ERROR_ZERO_RETURN:
            raise PeerClosedError("the other end closed the session")
        self.has_failed = True
        if "certificate verify failed" in reasons:
            verdict = lib.X509_verify_cert_error_string(lib.SSL_get_verify_result(self._ssl))
            raise CertificateError(verdict.decode())
        raise DtlsError(reasons or "the other end broke off")

    def shake(self, record: Record | None = None) -> bool:
        """Take the handshake a step further. True once it is complete."""
        if record:
            self._offer(record)
        lib.ERR_clear_error()
        if (result := lib.SSL_do_handshake(self._ssl)) == 1:
            self.is_open, self._shortest = True, self._mtu - lib.DTLS_get_data_mtu(self._ssl)
        else:
            self._raise_unless_waiting(result)
        return self.is_open

    @property
    def awaits_finished(self) -> bool:
        """The peer's ChangeCipherSpec has been read. The states' numbers differ among versions."""
        return bool(lib.SSL_state_string(self._ssl) == b"TRCCS")

    def repeat_if_due(self) -> None:
        """The last flight of the handshake, by the timer of RFC 6347 section 4.2.4."""
        lib.ERR_clear_error()
        if lib.SSL_ctrl(self._ssl, openssl.HANDLE_TIMEOUT, 0, None) < 0:
            self.has_failed = True
            raise DtlsError(openssl.take_errors())

    def rest(self) -> None:
        """Give up 18 KiB of buffers until the next call. It must be open."""
        self._is_resting = True
        lib.SSL_free_buffers(self._ssl)

    def _wake(self) -> None:
        """The manual says that this happens by itself, but for DTLS a write does not see to it."""
        if self._is_resting and not lib.SSL_alloc_buffers(self._ssl):
            self.has_failed = True
            raise DtlsError(openssl.take_errors())
        self._is_resting = False

    def read(self, record: Record) -> bytes:
        """Nothing for a record that is forged, replayed, or no data."""
        self._wake()
        self._offer(record)
        if (length := lib.SSL_read(self._ssl, _BUFFER, _ROOM)) > 0:
            return ctypes.string_at(_BUFFER, length)
        self._raise_unless_waiting(length)
        return b""

    def write(self, content: bytes) -> None:
        """As one record, which cannot be empty. A server's holds at most 1,024 octets."""
        self._wake()
        lib.ERR_clear_error()
        if (result := lib.SSL_write(self._ssl, content, len(content))) <= 0:
            self._raise_unless_waiting(result)

    def close(self) -> None:
        """Say close_notify. Without that, OpenSSL would not let the session be resumed."""
        if self.is_open and not self.has_failed:
            with contextlib.suppress(DtlsError):
                self._wake()
                lib.BIO_ctrl(self._in, openssl.BIO_RESET, 0, None)
                lib.SSL_shutdown(self._ssl)
            lib.ERR_clear_error()

    def datagrams(self) -> list[bytes]:
        """What is to be sent."""
        octets = b""
        while (length := lib.BIO_read(self._out, _BUFFER, _ROOM)) > 0:
            octets += ctypes.string_at(_BUFFER, length)
        return list(records.pack(octets, self._mtu))

    @property
    def suite(self) -> str:
        return str(lib.SSL_CIPHER_get_name(lib.SSL_get_current_cipher(self._ssl)).decode())

    @property
    def is_resumed(self) -> bool:
        return bool(lib.SSL_session_reused(self._ssl))


class ServerContext(Context):
    def __init__(self, suites: str, trust: Trust) -> None:
        super().__init__(suites, trust.files, is_server=True)
        self.trust = trust
        """It may be replaced by one that only adds to it."""
        self.signers: dict[tuple[bytes, int], set[bytes]] = {}
        """By a certificate's name and serial number, for a resumed session has no chain."""
        lib.SSL_CTX_set_cookie_generate_cb(self.pointer, _make_cookie)
        lib.SSL_CTX_set_cookie_verify_cb(self.pointer, _check_cookie)
        lib.SSL_CTX_set_psk_server_callback(self.pointer, _find_key)


class ServerConnection(Connection):
    context: ServerContext
    cookie = b""
    """A hello that is not admitted is answered with this."""
    is_admitted = False
    claimed: bytes | None = None
    """The PSK identity that the client has given, which proves nothing."""

    def listen(self, hello: Record, cookie: bytes, *, is_admitted: bool) -> bool:
        """Return whether a handshake has begun, which needs a hello whose own cookie `is_admitted`.
        Any other is answered with `cookie`, and this connection can listen to anyone again."""
        self.cookie, self.is_admitted = cookie, is_admitted
        self._offer(hello)
        result = lib.DTLSv1_listen(self._ssl, _NO_ADDRESS)
        reasons = openssl.take_errors()
        self.has_failed = result < 0
        if self.has_failed or (reasons and not result):
            raise DtlsError(reasons)
        return bool(result)

    def credential(self) -> Credential:
        """Once it is open. A resumed session has the one that it began with."""
        trust = self.context.trust
        if (identity := lib.SSL_get_psk_identity(self._ssl)) in trust.keys:
            return Credential(identity, trust.keys[identity])
        certificate = demand(lib.SSL_get0_peer_certificate(self._ssl), "no certificate")
        name, serial = certificates.name_of(certificate), certificates.serial_of(certificate)
        signers = self.context.signers
        if not self.is_resumed:
            chain = demand(lib.SSL_get0_verified_chain(self._ssl), "no chain")
            signers.setdefault((name, serial), set()).add(certificates.authority_of(chain))
        own = trust.authorities & signers.get((name, serial), set())
        return Credential(name, None, serial, own or trust.authorities)


class ClientConnection(Connection):
    credential: Credential | None = None

    def use_key(self, identity: bytes, key: bytes) -> None:
        self.credential = Credential(identity, key)
        lib.SSL_set_psk_client_callback(self._ssl, _offer_key)

    def expect(self, name: str) -> None:
        """The address or the host name that the server's certificate must have."""
        try:
            text, checks = name.encode("idna"), lib.SSL_get0_param(self._ssl)
        except UnicodeError:
            raise DtlsError(f"{name} is no host name") from None
        if not lib.X509_VERIFY_PARAM_set1_ip_asc(checks, text):
            lib.X509_VERIFY_PARAM_set_hostflags(checks, openssl.CHECK_FLAG_NO_PARTIAL_WILDCARDS)
            demand(lib.X509_VERIFY_PARAM_set1_host(checks, text, len(text)), name)
            demand(lib.SSL_ctrl(self._ssl, openssl.SET_TLSEXT_HOSTNAME, 0, text), name)


def _callback(kind: Any) -> Callable[[Callable[..., int]], object]:
    return lambda function: kind(_guarded(function))


def _guarded(function: Callable[..., int]) -> Callable[..., int]:
    """Each fails with 0. After an exception, ctypes would leave the result undefined."""

    @functools.wraps(function)
    def call(ssl: int, *arguments: Any) -> int:
        try:
            return function(_connections[ssl], *arguments)
        except BaseException:
            return 0

    return call


@_callback(openssl.MakeCookie)
def _make_cookie(connection: ServerConnection, room: int, length: Any) -> int:
    cookie = connection.cookie
    ctypes.memmove(room, cookie, len(cookie))
    length[0] = len(cookie)
    return 1


@_callback(openssl.CheckCookie)
def _check_cookie(connection: ServerConnection, _start: int, _length: int) -> int:
    return connection.is_admitted


@_callback(openssl.FindKey)
def _find_key(connection: ServerConnection, identity: bytes | None, room: int, most: int) -> int:
    connection.claimed = identity or b""
    return _copy(connection.context.trust.keys.get(connection.claimed, b""), room, most)


@_callback(openssl.OfferKey)
def _offer_key(
    connection: ClientConnection, _: bytes, name_room: int, name_most: int, room: int, most: int
) -> int:
    own = connection.credential
    assert own and own.key
    return _copy(own.name + b"\0", name_room, name_most) and _copy(own.key, room, most)


def _copy(octets: bytes, room: int, most: int) -> int:
    if len(octets) > most:
        return 0
    ctypes.memmove(room, octets, len(octets))
    return len(octets)
