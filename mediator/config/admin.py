"""The keys of `admin`: where the server listens, and whom it lets in."""

from collections.abc import Collection, Iterator
from typing import Annotated, Self

from pydantic import model_validator

from mediator.clients.login import LoginKeys
from mediator.listeners.credentials import ServerTls, TlsKeys
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark, exposed
from mediator.notation.settings import KeyMistakesError, from_text
from mediator.notation.text import has_controls

ADMIN_PORT = 9739
_ADD_TLS = "tls, with cert and key, and start the URL with https://"


def _admin_url(text: str) -> Endpoint:
    example = f"http://127.0.0.1:{ADMIN_PORT}"
    endpoint = Endpoint.parse(text, example)
    is_bare = endpoint.host and not endpoint.path.strip("/") and not endpoint.query
    if endpoint.scheme not in ("http", "https") or not is_bare:
        raise ValueError(f"this must be http:// or https:// and address:port, such as {example}")
    port = ADMIN_PORT if endpoint.port is None else endpoint.port
    return Endpoint(endpoint.scheme, endpoint.host, port)


class AdminSettings(LoginKeys):
    """The server for the status page, the metrics and health. With `username`, it wants a login."""

    url: Annotated[Endpoint, from_text(_admin_url)]
    tls: ServerTls | None = None
    """An https:// URL needs this."""
    per_meter_metrics: bool = False
    reading_metrics: bool = False
    """Each meter's latest readings, as tinyipfix_reading."""

    @property
    def _tls_keys(self) -> TlsKeys:
        """These check `tls` as on a listener."""
        return TlsKeys.model_construct(tls=self.tls)

    def password(self) -> str | None:
        """Raises OSError, also for a password that guards nothing or that nobody could type."""
        password = super().password()
        if password is None:
            return None
        if not password.strip():
            raise OSError("the password is empty")
        if has_controls(password):
            raise OSError("the password must be one line, without control characters")
        return password

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        yield from self._tls_keys.mistakes(schemes)
        if "https" in schemes and not self.tls:
            yield "url", "https:// needs tls, with cert and key"
        if "http" in schemes and self.tls:
            yield "tls", "with this, the URL must start with https://"
        if self.username is not None and not (self.password_file or self.password_env):
            yield "username", "this needs password_file or password_env"
        if self.username and (":" in self.username or has_controls(self.username)):
            yield "username", "HTTP allows no colon and no control character in a username"

    def warnings(self) -> Iterator[Remark]:
        yield from super().warnings()
        yield from self._tls_keys.warnings()
        if self.password_file:
            yield from exposed("password_file", self.password_file)
        if self.url.is_loopback:
            return
        if self.username and not self.tls:
            risk = "over http:// anyone on the path can read the password and the readings"
            yield "url", f"{risk}; add {_ADD_TLS}"
        if not self.username and not (self.tls and self.tls.ca):
            risk = (
                "anyone who reaches this port can see the readings, and so when people are at home"
            )
            remedy = "add username and password_file"
            if not self.tls:
                remedy += f", and {_ADD_TLS}"
            yield "url", f"{risk}; listen on 127.0.0.1, or {remedy}"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if mistakes := list(self.mistakes([self.url.scheme])):
            raise KeyMistakesError(mistakes)
        return self
