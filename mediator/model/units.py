"""SenML's primary (RFC 8428) and secondary (RFC 8798) units."""

from fractions import Fraction

from mediator.model.elements import without_noise
from mediator.model.registry import SENML_SECONDARY_UNITS, SENML_UNITS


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


def registered(mark: str) -> str | None:
    """Return the SenML unit that a unit mark stands for, if there is one."""
    symbol = _SPELLINGS.get(mark, mark)
    return symbol if symbol in PRIMARY or symbol in SECONDARY else None


def in_primary(value: float, unit: str) -> tuple[float, str]:
    primary, scale, offset = SECONDARY[unit]
    return without_noise(value * scale + offset), primary
