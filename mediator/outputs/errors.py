"""The ways in which a transport session ends."""

import os


class SessionEndedError(Exception):
    """The text is the cause, for the operator."""


class RenewalError(SessionEndedError):
    """Nothing is wrong: a new session is to follow at once, as when a file is full."""


class ClosedError(SessionEndedError):
    """The peer ended it in order, so what it acknowledged it has also read."""


class BrokenError(SessionEndedError):
    """It never began, or ended abortively: the peer may have dropped what it acknowledged."""

    @staticmethod
    def of(error: Exception) -> "BrokenError":
        if type(error).__module__ == "builtins" and (number := getattr(error, "errno", None)):
            path = getattr(error, "filename", None)
            return BrokenError(os.strerror(number) + (f": {path}" if path else ""))
        return BrokenError(str(error) or "timed out")
