"""Secrets from a file or the environment. They are read for each attempt, and never logged."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from mediator.notation.keys import OwnKeys, Remark, unreadable
from mediator.notation.settings import FilePath


def read_secret(kind: str, file: Path | None, variable: str | None) -> str | None:
    """For the keys KIND_file and KIND_env. Raises OSError."""
    if file:
        try:
            return file.read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            # The file's name may be the secret itself.
            cause = getattr(error, "strerror", "it is not UTF-8")
            raise OSError(f"the file that {kind}_file names: {cause}") from None
    if variable and variable not in os.environ:
        raise OSError(f"the environment variable that {kind}_env names is not set")
    return os.environ[variable] if variable else None


class LoginKeys(OwnKeys):
    username: str | None = None
    password_file: FilePath | None = None
    password_env: str | None = None
    """The name of an environment variable."""

    def password(self) -> str | None:
        return read_secret("password", self.password_file, self.password_env)

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        if self.password_file and self.password_env:
            yield "password_env", "give password_file or password_env, not both"
        if (self.password_file or self.password_env) and not self.username:
            yield "username", "a password needs a username"

    def warnings(self) -> Iterator[Remark]:
        yield from super().warnings()
        yield from unreadable(
            "password_file" if self.password_file else "password_env", self.password
        )
