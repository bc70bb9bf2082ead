"""What can be wrong with the store."""

import sqlite3


class StoreError(Exception):
    """The store cannot be used, and the operator must act. The text says how."""


class InUseError(StoreError):
    """Another process has the state folder."""


class DamageError(Exception):
    """What was read from the store is not what was written."""


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # Our statements are fixed, so a plain SQLITE_ERROR means that a table is not what it was.
    damaged = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    undecodable = isinstance(error, UnicodeDecodeError) or "decode to UTF-8" in str(error)
    return isinstance(error, DamageError) or code in damaged or undecodable
