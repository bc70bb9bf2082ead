class MalformedError(Exception):
    """The sender's fault: octets that break their format.

    `reason` is a stable word that counters are kept by. The text says what was found.
    """

    is_text = False
    """What was discarded looks like a line end or a boot message, not like a damaged message."""

    def __init__(self, reason: str, cause: str, offset: int = 0) -> None:
        super().__init__(cause)
        self.reason = reason
        self.offset = offset
