class DtlsError(OSError):
    """The text is OpenSSL's reason."""


class CertificateError(DtlsError):
    """The peer's is refused."""


class PeerClosedError(DtlsError):
    """The peer has sent close_notify."""
