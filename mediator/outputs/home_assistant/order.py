"""Home Assistant dates a state by its arrival, so it must never get an older one after a newer."""

from mediator.model.derived import Total
from mediator.model.reading import Latest
from mediator.outputs.home_assistant import sensors

_CLOCK_SET_BACK = 3_600_000
"""A meter that sends only earlier times for so many milliseconds has had its clock set back."""


def may_follow(new: Latest, told: Latest | None, configured_at: int = 0) -> bool:
    """Tell whether a reading may be published after the one that its entity was last given. The
    meters' items have been as they are since `configured_at`."""
    if not new.is_fresh:
        return False  # An earlier run may have published a newer one than it stored.
    if told is None:
        return True
    value, before = new.reading.value, told.reading.value
    is_comparable = new.reading.unit == told.reading.unit and sensors.counts(new.reading.element)
    is_fall = is_comparable and value is not None and before is not None and value < before
    if (
        is_fall
        and isinstance(new.reading.element.derivation, Total)
        and new.arrived <= configured_at
    ):
        return (
            False  # A reload may lower an earlier record's total, as when a swap is entered late.
        )
    if new.measured > told.measured:
        return True
    if is_fall:
        return False
    return new.measured == told.measured or new.arrived > told.arrived + _CLOCK_SET_BACK
