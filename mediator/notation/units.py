"""Units as people type them in a profile. Any is taken, and a doubtful one gets a warning."""

import re

from mediator.model import units
from mediator.notation.text import has_controls

_LONGEST = 32
_LOOKALIKES = {
    "%": ("a ratio from 0 to 1", "for per cent write /100, or %RH for humidity", "fraction"),
    "C": ("coulomb", "for degrees Celsius write Cel", "charge"),
    "F": ("farad", "for Fahrenheit write °F", "capacit"),
    "H": ("henry", "for hours write h", "induct"),
    "S": ("siemens", "for seconds write s", "conduct"),
}
"""What each means, the remedy, and what the name has of an element that does mean that."""
_WORDS = {
    **dict.fromkeys(("fahrenheit", "ºf", "deg f"), "°F"),
    **dict.fromkeys(("celsius", "degc", "°c", "ºc", "deg c"), "Cel"),
    **dict.fromkeys(("rh", "% rh", "rh%"), "%RH"),
    **dict.fromkeys(("percent", "pct"), "/100"),
}


def symbol(text: str) -> str:
    """Return the unit that outputs give: the text itself, unless it is one of the few that SenML
    merely spells otherwise. Raises ValueError for text that cannot be a unit."""
    if not text.strip() or len(text) > _LONGEST or has_controls(text):
        raise ValueError(f"a unit has 1 to {_LONGEST} characters, and no control characters")
    if text in units.PRIMARY or text in units.SECONDARY:
        return text
    return units.registered(text) or text


def doubt(text: str, name: str) -> str | None:
    """Say why a unit may not be what the element of this name needs."""
    if (found := symbol(text)) != text:
        return f"SenML writes {text} as {found}, which is what will be sent; write {found}"
    if text in _LOOKALIKES:
        meaning, remedy, sign = _LOOKALIKES[text]
        if not re.search(sign, name.lower()):
            return f"in SenML {text} is {meaning}; {remedy}"
    if units.is_known(text):
        return None
    unknown = f"{text!r} is not a known unit, so it is passed on as text, and SenML leaves it out"
    if text.lower() in _WORDS:
        return f"{unknown}; write {_WORDS[text.lower()]}"
    if alike := units.in_other_case(text):
        return f"{unknown}; did you mean {' or '.join(alike)}?"
    return unknown
