"""Units as people type them in a profile, where only SenML's symbols will do."""

import re

from mediator.model import units

_LOOKALIKES = {
    "%": ("a ratio from 0 to 1", "for per cent write /100, or %RH for humidity", "fraction"),
    "C": ("coulomb", "for degrees Celsius write Cel", "charge"),
    "F": ("farad", "for Fahrenheit write Cel, with formula: (x - 32) / 1.8", "capacit"),
    "H": ("henry", "for hours write h", "induct"),
    "S": ("siemens", "for seconds write s", "conduct"),
}
"""What each means, the remedy, and what the name has of an element that does mean that."""
_CONVERSIONS = {
    "bar": "write hPa, and multiply the value by 1000",
    "psi": "write hPa, and multiply the value by 68.9476",
    "mmhg": "write hPa, and multiply the value by 1.33322",
    "inhg": "write hPa, and multiply the value by 33.8639",
    "mph": "write km/h, and multiply the value by 1.609344",
    **dict.fromkeys(("°f", "degf", "fahrenheit"), "write Cel, with formula: (x - 32) / 1.8"),
    **dict.fromkeys(("celsius", "degc", "°c", "ºc", "deg c"), "write Cel"),
    **dict.fromkeys(("rh", "% rh", "rh%"), "write %RH"),
    **dict.fromkeys(("percent", "pct"), "write /100"),
}
_PREFIXES = {
    "n": -9,
    "u": -6,
    "\N{MICRO SIGN}": -6,
    "\N{GREEK SMALL LETTER MU}": -6,
    "m": -3,
    "k": 3,
    "M": 6,
}


def symbol(text: str) -> str:
    """The SenML unit that is meant. Raises ValueError, with the remedy, if there is none."""
    if text in units.PRIMARY or text in units.SECONDARY:
        return text
    if found := units.registered(text):
        return found
    raise ValueError(f"{text!r} is not a SenML unit; {_remedy(text)}")


def _remedy(text: str) -> str:
    """Never a unit that merely looks alike: mbar is no kind of mA."""
    if text.lower() in _CONVERSIONS:
        return _CONVERSIONS[text.lower()]
    if text[:1] in _PREFIXES and (base := units.registered(text[1:])):
        return f"write {base}, and multiply the value by 1e{_PREFIXES[text[0]]}"
    known = [*sorted(units.PRIMARY), *units.SECONDARY]
    alike = [each for each in known if each.lower() == text.lower()]
    return f"did you mean {alike[0]}?" if alike else f"use one of {', '.join(known)}"


def doubt(text: str, name: str) -> str | None:
    """Why a unit that `symbol` accepts may not be what the element of this name needs."""
    if (found := symbol(text)) != text:
        return f"SenML writes {text} as {found}, which is what will be sent; write {found}"
    if text in _LOOKALIKES:
        meaning, remedy, sign = _LOOKALIKES[text]
        if not re.search(sign, name.lower()):
            return f"in SenML {text} is {meaning}; {remedy}"
    return None
