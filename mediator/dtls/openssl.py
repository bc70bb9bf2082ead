"""The functions and constants of libssl 3 that DTLS needs. Python's `ssl` has no DTLS, and
pyOpenSSL's callbacks do not work in the service's sandbox."""

import ctypes
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_long, c_uint, c_uint64, c_ulong, c_void_p

from mediator.dtls.errors import DtlsError

DTLS1_2_VERSION = 0xFEFD
OP_NO_QUERY_MTU, OP_COOKIE_EXCHANGE, OP_NO_TICKET = 1 << 12, 1 << 13, 1 << 14
OP_CIPHER_SERVER_PREFERENCE, OP_NO_RENEGOTIATION = 1 << 22, 1 << 30
OP_NO_ENCRYPT_THEN_MAC = 1 << 19
MODE_NO_AUTO_CHAIN = 8
VERIFY_PEER, VERIFY_FAIL_IF_NO_PEER_CERT = 1, 2
ERROR_WANT_READ, ERROR_ZERO_RETURN = 2, 6
FILETYPE_PEM = 1
NID_COMMON_NAME, NID_SUBJECT_ALT_NAME, GEN_DNS = 13, 85, 2
CHECK_FLAG_NO_PARTIAL_WILDCARDS = 4
V_FLAG_PARTIAL_CHAIN = 0x80000

# What the manual has as macros are commands of SSL_ctrl, SSL_CTX_ctrl and BIO_ctrl.
SET_MTU, MODE, SET_SESS_CACHE_SIZE, SET_MAX_CERT_LIST, SET_MAX_SEND_FRAGMENT = 17, 33, 42, 51, 52
SET_TLSEXT_HOSTNAME, HANDLE_TIMEOUT, SET_GROUPS_LIST, SET_SIGALGS_LIST = 55, 74, 92, 98
SET_MIN_PROTO_VERSION, SET_MAX_PROTO_VERSION = 123, 124
BIO_RESET = 1

_P = c_void_p
MakeCookie = CFUNCTYPE(c_int, _P, _P, POINTER(c_uint))
CheckCookie = CFUNCTYPE(c_int, _P, _P, c_uint)
FindKey = CFUNCTYPE(c_uint, _P, c_char_p, _P, c_uint)
OfferKey = CFUNCTYPE(c_uint, _P, c_char_p, _P, c_uint, _P, c_uint)

# The result, then the arguments. None takes a time_t, whose width differs among 32-bit systems.
_SIGNATURES = {
    "ASN1_INTEGER_to_BN": (_P, _P, _P),
    "ASN1_STRING_to_UTF8": (c_int, POINTER(_P), _P),
    "BIO_ADDR_new": (_P,),
    "BIO_ctrl": (c_long, _P, c_int, c_long, _P),
    "BIO_new": (_P, _P),
    "BIO_read": (c_int, _P, _P, c_int),
    "BIO_s_mem": (_P,),
    "BIO_write": (c_int, _P, c_char_p, c_int),
    "BN_bn2hex": (_P, _P),
    "BN_free": (None, _P),
    "CRYPTO_free": (None, _P, c_char_p, c_int),
    "DTLS_client_method": (_P,),
    "DTLS_get_data_mtu": (ctypes.c_size_t, _P),
    "DTLS_server_method": (_P,),
    "DTLSv1_listen": (c_int, _P, _P),
    "ERR_clear_error": (None,),
    "ERR_get_error": (c_ulong,),
    "ERR_reason_error_string": (c_char_p, c_ulong),
    "EVP_PKEY_is_a": (c_int, _P, c_char_p),
    "EVP_sha256": (_P,),
    "GENERAL_NAMES_free": (None, _P),
    "GENERAL_NAME_get0_value": (_P, _P, POINTER(c_int)),
    "OPENSSL_sk_num": (c_int, _P),
    "OPENSSL_sk_value": (_P, _P, c_int),
    "SSL_CIPHER_description": (c_char_p, _P, _P, c_int),
    "SSL_CIPHER_get_name": (c_char_p, _P),
    "SSL_CIPHER_standard_name": (c_char_p, _P),
    "SSL_CTX_check_private_key": (c_int, _P),
    "SSL_CTX_ctrl": (c_long, _P, c_int, c_long, _P),
    "SSL_CTX_free": (None, _P),
    "SSL_CTX_get0_param": (_P, _P),
    "SSL_CTX_get0_privatekey": (_P, _P),
    "SSL_CTX_get_ciphers": (_P, _P),
    "SSL_CTX_load_verify_file": (c_int, _P, c_char_p),
    "SSL_CTX_new": (_P, _P),
    "SSL_CTX_set_cipher_list": (c_int, _P, c_char_p),
    "SSL_CTX_set_cookie_generate_cb": (None, _P, MakeCookie),
    "SSL_CTX_set_cookie_verify_cb": (None, _P, CheckCookie),
    "SSL_CTX_set_default_passwd_cb_userdata": (None, _P, c_char_p),
    "SSL_CTX_set_default_verify_paths": (c_int, _P),
    "SSL_CTX_set_options": (c_uint64, _P, c_uint64),
    "SSL_CTX_set_psk_server_callback": (None, _P, FindKey),
    "SSL_CTX_set_security_level": (None, _P, c_int),
    "SSL_CTX_set_session_id_context": (c_int, _P, c_char_p, c_uint),
    "SSL_CTX_set_timeout": (c_long, _P, c_long),
    "SSL_CTX_set_verify": (None, _P, c_int, _P),
    "SSL_CTX_set_verify_depth": (None, _P, c_int),
    "SSL_CTX_use_PrivateKey_file": (c_int, _P, c_char_p, c_int),
    "SSL_CTX_use_certificate_chain_file": (c_int, _P, c_char_p),
    "SSL_SESSION_get_max_fragment_length": (ctypes.c_uint8, _P),
    "SSL_alloc_buffers": (c_int, _P),
    "SSL_ctrl": (c_long, _P, c_int, c_long, _P),
    "SSL_do_handshake": (c_int, _P),
    "SSL_free": (None, _P),
    "SSL_free_buffers": (c_int, _P),
    "SSL_get0_param": (_P, _P),
    "SSL_get0_peer_certificate": (_P, _P),
    "SSL_get0_verified_chain": (_P, _P),
    "SSL_get_current_cipher": (_P, _P),
    "SSL_get_error": (c_int, _P, c_int),
    "SSL_get_psk_identity": (c_char_p, _P),
    "SSL_get_session": (_P, _P),
    "SSL_get_verify_result": (c_long, _P),
    "SSL_new": (_P, _P),
    "SSL_read": (c_int, _P, _P, c_int),
    "SSL_session_reused": (c_int, _P),
    "SSL_set_accept_state": (None, _P),
    "SSL_set_bio": (None, _P, _P, _P),
    "SSL_set_connect_state": (None, _P),
    "SSL_set_psk_client_callback": (None, _P, OfferKey),
    "SSL_shutdown": (c_int, _P),
    "SSL_state_string": (c_char_p, _P),
    "SSL_write": (c_int, _P, c_char_p, c_int),
    "X509_NAME_ENTRY_get_data": (_P, _P),
    "X509_NAME_get_entry": (_P, _P, c_int),
    "X509_NAME_get_index_by_NID": (c_int, _P, c_int, c_int),
    "X509_VERIFY_PARAM_set1_host": (c_int, _P, c_char_p, ctypes.c_size_t),
    "X509_VERIFY_PARAM_set1_ip_asc": (c_int, _P, c_char_p),
    "X509_VERIFY_PARAM_set_auth_level": (None, _P, c_int),
    "X509_VERIFY_PARAM_set_flags": (c_int, _P, c_ulong),
    "X509_VERIFY_PARAM_set_hostflags": (None, _P, c_uint),
    "X509_digest": (c_int, _P, _P, _P, POINTER(c_uint)),
    "X509_get0_serialNumber": (_P, _P),
    "X509_get_ext_d2i": (_P, _P, c_int, _P, _P),
    "X509_get_subject_name": (_P, _P),
    "X509_verify_cert_error_string": (c_char_p, c_long),
}

lib = ctypes.PyDLL("libssl.so.3")  # no call waits, so none is worth giving up the interpreter
for _name, (_result, *_arguments) in _SIGNATURES.items():
    _function = getattr(lib, _name)
    _function.restype, _function.argtypes = _result, _arguments


def take_errors() -> str:
    """Python's `ssl` shares this thread's queue, so nothing may be left in it."""
    reasons = [lib.ERR_reason_error_string(code) for code in iter(lib.ERR_get_error, 0)]
    return ": ".join(dict.fromkeys(each.decode() for each in reversed(reasons) if each))


def demand(result: int | None, what: object) -> int:
    """For the functions that fail with 0, less, or NULL."""
    if not result or result < 0:
        raise DtlsError(f"{what}: {take_errors() or 'OpenSSL refuses it'}")
    return result
