"""SenML's primary (RFC 8428) and secondary (RFC 8798) units, and the way to them from others."""

import re
from fractions import Fraction

from mediator.model.elements import without_noise
from mediator.model.registry import SENML_SECONDARY_UNITS, SENML_UNITS
from mediator.model.trade_units import CONVERSIONS, WITHOUT_EQUIVALENT, Conversion


def _number(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    return float(Fraction(numerator) / Fraction(denominator or 1))


PRIMARY = frozenset(symbol.removesuffix("*") for symbol in SENML_UNITS.splitlines())
SECONDARY = {
    symbol: (primary, _number(scale), _number(offset))
    for symbol, primary, scale, offset in (
        line.split(",") for line in SENML_SECONDARY_UNITS.splitlines()
    )
}

# How instruments and people write what SenML spells otherwise.
_SPELLINGS = {
    "°C": "Cel",
    "℃": "Cel",
    "degC": "Cel",
    "lux": "lx",
    "ohm": "Ohm",
    "\N{GREEK CAPITAL LETTER OMEGA}": "Ohm",
    "\N{OHM SIGN}": "Ohm",
    "m²": "m2",
    "m³": "m3",
    "mbar": "hPa",
    "%rh": "%RH",
    "%": "/100",  # SenML's own "%" is a ratio from 0 to 1
}
_SIGNS = str.maketrans(
    {"²": "2", "³": "3", "^": "", "\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u"}
    | dict.fromkeys("\N{GREEK CAPITAL LETTER OMEGA}\N{OHM SIGN}", "Ohm")
)
_LITRE = re.compile(r"\b([mhkM]?)L\b")


def registered(mark: str) -> str | None:
    """Return the SenML unit that a unit mark stands for, if there is one."""
    symbol = _SPELLINGS.get(mark, mark)
    return symbol if symbol in PRIMARY or symbol in SECONDARY else None


def _plain(unit: str) -> str:
    """Spell a unit as the tables do: m³/hr as m3/h, and L/h as l/h."""
    return _LITRE.sub(r"\1l", unit.translate(_SIGNS)).replace("/hr", "/h").replace("/day", "/d")


def convertible(unit: str) -> Conversion | None:
    """Return the SenML unit for a unit, with the scale and then the offset that take a value there.

    One of SenML's own, however it is spelled, has the scale 1. Any other goes to a primary unit.
    There is None if the unit is unknown, or SenML has nothing for what it measures.
    """
    plain = _plain(unit)
    if plain in PRIMARY or plain in SECONDARY:
        return plain, 1, 0
    if symbol := registered(unit):
        return symbol, 1, 0
    return CONVERSIONS.get(plain)


def is_known(unit: str) -> bool:
    return bool(convertible(unit)) or _plain(unit) in WITHOUT_EQUIVALENT


def in_other_case(unit: str) -> list[str]:
    """Return the known units that differ from this one only in their case."""
    known, lower = {*PRIMARY, *SECONDARY, *CONVERSIONS, *WITHOUT_EQUIVALENT}, _plain(unit).lower()
    return sorted(each for each in known if each.lower() == lower)


def in_primary(value: float, unit: str) -> tuple[float, str]:
    primary, scale, offset = SECONDARY[unit]
    return without_noise(value * scale + offset), primary
