class StoreError(Exception):
    """The store cannot be used, and the operator must act. The text says how."""


class InUseError(StoreError):
    """Another process has the state folder."""


class DamageError(Exception):
    """What was read from the store is not what was written."""
