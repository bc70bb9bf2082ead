"""OpenSSL's settings: the suites, the certificates, and the cache of sessions to resume."""

import os
import weakref

from mediator.dtls import openssl
from mediator.dtls.openssl import demand, lib
from mediator.dtls.trust import Files
from mediator.system.causes import try_opening

RESUMABLE_FOR = 7 * 86400

# These are the defaults, and all are AEAD. A server picks the first that its client has, and those
# of RFC 7925 have the shortest records.
PSK_SUITES = "PSK-AES128-CCM8:PSK-AES128-CCM:PSK-AES128-GCM-SHA256:PSK-AES256-GCM-SHA384"
MOTE_SUITES = "ECDHE-ECDSA-AES128-CCM8:ECDHE-ECDSA-AES128-CCM"
USUAL_SUITES = (
    "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384:"
    "ECDHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-AES256-GCM-SHA384"
)
_GROUPS = b"P-256:X25519:P-384:P-521"
_SIGNATURES = (
    b"ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512:ed25519:"
    b"RSA-PSS+SHA256:RSA-PSS+SHA384:RSA+SHA256:RSA+SHA384:RSA+SHA512"
)
_112_BITS = 2
_LONGEST_CHAIN = 2**14
_NO_PASSWORD = b""
"""Or OpenSSL would ask at the terminal. It keeps the pointer."""


class Context:
    def __init__(self, suites: str, files: Files, *, is_server: bool) -> None:
        """Raises OSError."""
        lib.ERR_clear_error()
        method = lib.DTLS_server_method() if is_server else lib.DTLS_client_method()
        self.is_server = is_server
        self.pointer = pointer = demand(lib.SSL_CTX_new(method), "DTLS")
        weakref.finalize(self, lib.SSL_CTX_free, pointer)
        for command in (openssl.SET_MIN_PROTO_VERSION, openssl.SET_MAX_PROTO_VERSION):
            demand(self._control(command, openssl.DTLS1_2_VERSION), "DTLS 1.2")
        options = openssl.OP_NO_QUERY_MTU | openssl.OP_NO_RENEGOTIATION | openssl.OP_NO_TICKET
        lib.SSL_CTX_set_options(pointer, options)
        self._control(openssl.MODE, openssl.MODE_NO_AUTO_CHAIN)
        demand(lib.SSL_CTX_set_cipher_list(pointer, suites.encode()), "the cipher suites")
        demand(self._control(openssl.SET_GROUPS_LIST, 0, _GROUPS), "the groups")
        demand(self._control(openssl.SET_SIGALGS_LIST, 0, _SIGNATURES), "the signatures")
        lib.SSL_CTX_set_security_level(pointer, _112_BITS)
        self._load(files)
        if "CCM8" in suites:
            # OpenSSL 3.2 and later have a tag of 8 octets only at level 0. The lists above, and a
            # level of their own for the peer's certificates, keep out all else that this lets in.
            lib.SSL_CTX_set_security_level(pointer, 0)
            lib.X509_VERIFY_PARAM_set_auth_level(lib.SSL_CTX_get0_param(pointer), _112_BITS)
        if is_server:
            self._serve()

    def _control(self, command: int, number: int, text: bytes | None = None) -> int:
        return int(lib.SSL_CTX_ctrl(self.pointer, command, number, text))

    def _load(self, files: Files) -> None:
        pointer = self.pointer
        try_opening(*files)
        if files.ca:
            demand(lib.SSL_CTX_load_verify_file(pointer, os.fsencode(files.ca)), files.ca)
        if cert := files.cert:
            key = files.key or cert
            lib.SSL_CTX_set_default_passwd_cb_userdata(pointer, _NO_PASSWORD)
            demand(lib.SSL_CTX_use_certificate_chain_file(pointer, os.fsencode(cert)), cert)
            is_loaded = lib.SSL_CTX_use_PrivateKey_file(
                pointer, os.fsencode(key), openssl.FILETYPE_PEM
            )
            what = f"{key} must hold the certificate's private key, without a password"
            demand(is_loaded == 1 and lib.SSL_CTX_check_private_key(pointer), what)

    def _serve(self) -> None:
        options = openssl.OP_COOKIE_EXCHANGE | openssl.OP_CIPHER_SERVER_PREFERENCE
        # With CBC and encrypt-then-MAC (RFC 7366), OpenSSL ends a session over one record that is
        # forged or another session's. Without that extension it drops the record, as with AEAD.
        options |= openssl.OP_NO_ENCRYPT_THEN_MAC
        lib.SSL_CTX_set_options(self.pointer, options)
        mode = openssl.VERIFY_PEER | openssl.VERIFY_FAIL_IF_NO_PEER_CERT  # but for a PSK suite
        lib.SSL_CTX_set_verify(self.pointer, mode, None)
        # Only what is in the file may sign, or a meter's certificate that can would pose as any.
        lib.SSL_CTX_set_verify_depth(self.pointer, 0)
        checks = lib.SSL_CTX_get0_param(self.pointer)
        demand(lib.X509_VERIFY_PARAM_set_flags(checks, openssl.V_FLAG_PARTIAL_CHAIN), "the chain")
        demand(lib.SSL_CTX_set_session_id_context(self.pointer, b"meters", 6), "the cache")
        lib.SSL_CTX_set_timeout(self.pointer, RESUMABLE_FOR)
        self._control(openssl.SET_MAX_CERT_LIST, _LONGEST_CHAIN)
        self._control(openssl.SET_MAX_SEND_FRAGMENT, 1024)  # which sizes a buffer of each session

    def remember(self, sessions: int) -> None:
        self._control(openssl.SET_SESS_CACHE_SIZE, sessions + 1)  # it keeps one fewer

    def verify_servers(self, *, by_system: bool) -> None:
        lib.SSL_CTX_set_verify(self.pointer, openssl.VERIFY_PEER, None)
        if by_system:
            demand(lib.SSL_CTX_set_default_verify_paths(self.pointer), "the system's authorities")
