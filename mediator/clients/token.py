"""What an HTTP client shows to be let in: a token, or a login."""

import base64
from collections.abc import Collection, Iterator
from typing import Annotated

from pydantic import StringConstraints

from mediator.clients.login import LoginKeys, read_secret
from mediator.notation.keys import Remark, unreadable
from mediator.notation.settings import FilePath


class TokenKeys(LoginKeys):
    token_file: FilePath | None = None
    token_env: str | None = None
    """The name of an environment variable."""
    token_scheme: Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9-]*$")] | None = (
        None
    )
    """The word before the token. Default: Token for InfluxDB's /api/v2/write, else Bearer."""

    @property
    def has_token(self) -> bool:
        return bool(self.token_file or self.token_env)

    def token(self) -> str | None:
        if (token := read_secret("token", self.token_file, self.token_env)) is None:
            return None
        if not (token.strip() and token.isascii() and token.isprintable()):
            raise OSError("the token must be one line of ASCII")
        return token.strip()

    def authorization(self, usual_scheme: str) -> tuple[str, str]:
        """Return the two words of the header. The second is empty if there is nothing to show.
        Raises OSError."""
        if self.username:
            login = f"{self.username}:{self.password() or ''}".encode(errors="surrogateescape")
            return "Basic", base64.b64encode(login).decode()
        return self.token_scheme or usual_scheme, self.token() or ""

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        if self.token_file and self.token_env:
            yield "token_env", "give token_file or token_env, not both"
        if self.has_token and self.username:
            yield "username", "give a token or a username, not both"
        if self.token_scheme and not self.has_token:
            yield "token_scheme", "this needs token_file or token_env"

    def warnings(self) -> Iterator[Remark]:
        yield from super().warnings()
        yield from unreadable("token_file" if self.token_file else "token_env", self.token)
