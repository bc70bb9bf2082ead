"""The name, the serial number and the authority of a certificate that OpenSSL has verified."""

import ctypes

from mediator.dtls import openssl
from mediator.dtls.errors import DtlsError
from mediator.dtls.openssl import demand, lib


def name_of(certificate: int) -> bytes:
    """The first DNS name (RFC 7011 section 11.3), or else the Common Name, or else nothing."""
    names = lib.X509_get_ext_d2i(certificate, openssl.NID_SUBJECT_ALT_NAME, None, None)
    try:
        for index in range(lib.OPENSSL_sk_num(names)):  # which is -1 for NULL
            kind = ctypes.c_int()
            value = lib.GENERAL_NAME_get0_value(lib.OPENSSL_sk_value(names, index), kind)
            if kind.value == openssl.GEN_DNS:
                return _utf8(value)
    finally:
        lib.GENERAL_NAMES_free(names)
    subject = lib.X509_get_subject_name(certificate)
    index = lib.X509_NAME_get_index_by_NID(subject, openssl.NID_COMMON_NAME, -1)
    if index < 0:
        return b""
    return _utf8(lib.X509_NAME_ENTRY_get_data(lib.X509_NAME_get_entry(subject, index)))


def serial_of(certificate: int) -> int:
    number = demand(lib.ASN1_INTEGER_to_BN(lib.X509_get0_serialNumber(certificate), None), "serial")
    digits = lib.BN_bn2hex(number)
    try:
        return int(ctypes.string_at(demand(digits, "serial")), 16)
    finally:
        lib.BN_free(number)
        lib.CRYPTO_free(digits, b"", 0)


def authority_of(chain: int) -> bytes:
    """The SHA-256 of the last certificate in a verified chain."""
    last = demand(lib.OPENSSL_sk_value(chain, lib.OPENSSL_sk_num(chain) - 1), "the chain")
    digest, length = ctypes.create_string_buffer(64), ctypes.c_uint()
    demand(lib.X509_digest(last, lib.EVP_sha256(), digest, length), "the authority")
    return digest.raw[: length.value]


def _utf8(string: int) -> bytes:
    octets = ctypes.c_void_p()
    if (length := lib.ASN1_STRING_to_UTF8(octets, string)) < 0:
        raise DtlsError(f"the certificate's name: {openssl.take_errors()}")
    try:
        return ctypes.string_at(octets, length)
    finally:
        lib.CRYPTO_free(octets, b"", 0)
