"""The ways in which a transport session ends."""

import errno

from mediator.system.causes import in_words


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
        if isinstance(error, BrokenError):
            return error
        is_silence = getattr(error, "errno", None) in (
            errno.ETIMEDOUT,
            errno.EHOSTUNREACH,
            errno.ENETUNREACH,
        )
        return (SilenceError if is_silence else BrokenError)(in_words(error))


class SilenceError(BrokenError):
    """The peer stopped answering, and gave no sign that it has left anything unread."""


class RefusalError(BrokenError):
    """It ended over something that was being sent, so one record may be to blame."""


class VerdictError(RefusalError):
    """The peer has said that it is the content that it will not take."""


class BusyError(BrokenError):
    """The peer cannot take anything now, and may have said for how many seconds."""

    def __init__(self, cause: str, seconds: float) -> None:
        super().__init__(cause)
        self.seconds = seconds
