class MalformedError(Exception):
    """The sender's fault: octets that break their format.

    `reason` is a stable word that counters are kept by. The text says what was found.
    """

    def __init__(self, reason: str, cause: str, offset: int = 0) -> None:
        super().__init__(cause)
        self.reason = reason
        self.offset = offset
