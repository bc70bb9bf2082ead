"""Reading the admin server's password and certificates from their files.

This imports aiohttp, which is slow, so it is imported only where there is an admin server.
"""

import ssl
from functools import partial
from typing import Any

from mediator.admin.access import Access, Login, Tls
from mediator.config.admin import AdminSettings
from mediator.dtls.trust import NOT_DIRECT, Trust
from mediator.listeners.credentials import ServerTls, credential_of, is_signed_directly, read_trust


def read_access(settings: AdminSettings) -> Access:
    """Call this in a thread. Raises OSError."""
    password, login = settings.password(), None
    if settings.username and password:
        login = Login(settings.username, password)
    return Access(_read_tls(settings.tls) if settings.tls else None, login)


def _read_tls(files: ServerTls) -> Tls:
    trust, trouble = read_trust(Trust(), None, files)
    if trouble:
        raise trouble
    context = files.context(is_strict=bool(files.revoked))
    if not files.revoked:
        return Tls(context, trust.authorities, lambda _: None)
    # A client of TLS 1.2 could resume its session, which then has no chain to be judged by.
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    # Only a strict context shows the chain as it must be judged, so others' connections end.
    return Tls(context, ("strict", trust.authorities), partial(_objection, trust))


def _objection(trust: Trust, session: Any) -> str | None:
    credential = credential_of(session, trust)
    if not credential or not is_signed_directly(session):
        return NOT_DIRECT
    return trust.objection(credential)
