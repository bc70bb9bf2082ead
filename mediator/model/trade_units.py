"""The units that trades write and SenML's registry lacks, each in terms of one that it has."""

from fractions import Fraction

Conversion = tuple[str, float, float]
"""A value times the scale, plus the offset, is in this unit of SenML's."""

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_PREFIXES = {"n": "1e-9", "u": "1e-6", "m": "1e-3", "k": "1e3", "M": "1e6", "G": "1e9", "T": "1e12"}
_PREFIXED = {
    "J": "kMGT",
    "W": "mMG",
    "VA": "M",
    "var": "M",
    "Pa": "kM",
    "V": "uk",
    "A": "uk",
    "Ohm": "mkM",
    "Hz": "kG",
    "m": "nu",
    "s": "nu",
    "B": "kM",
    "bit/s": "k",
}

# The calorie and the Btu are the International Table's, as in district heating. The gallon is the
# American one.
_SIZES = {
    "J": "mWh=3.6 MWh=3.6e9 GWh=3.6e12 cal=4.1868 kcal=4186.8 Mcal=4186800 Gcal=4186800000 "
    "Btu=1055.05585262 BTU=1055.05585262 MMBtu=1055055852.62 therm=105505585.262",
    "VAs": "MVAh=3.6e9",
    "vars": "Mvarh=3.6e9 kVArh=3.6e6 kVARh=3.6e6",
    "var": "VAr=1 kVAr=1e3 kVAR=1e3",
    "C": "mAh=3.6",
    "m3": "m3=1 l=1e-3 ml=1e-6 hl=0.1 kl=1 Ml=1e3 dm3=1e-3 cm3=1e-6 gal=0.003785411784 "
    "ft3=0.028316846592 CCF=2.8316846592 MCF=28.316846592",
    "m3/s": "gpm=0.0000630901964 cfm=0.0004719474432",
    "kg": "kg=1 g=1e-3 mg=1e-6 t=1e3 lb=0.45359237 oz=0.028349523125",
    "m": "m=1 mm=1e-3 in=0.0254 ft=0.3048 yd=0.9144 mi=1609.344",
    "m/s": "mph=0.44704 kn=463/900",
    "Pa": "bar=1e5 psi=6894.757293168 atm=101325 mmHg=133.322387415 inHg=3386.388640341 "
    "mmH2O=9.80665 mH2O=9806.65 inH2O=249.08891",
    "kg/m3": "mg/m3=1e-6 g/m3=1e-3",
    "S/m": "uS/cm=1e-4 mS/cm=0.1",
    "s": "d=86400",
    "1/s": "rpm=1/60",
    "deg": "°=1",
}
_RATES = {"J": "W", "m3": "m3/s", "m": "m/s"}
"""An amount in the first unit, taken each second, is in the second."""


def _conversions() -> dict[str, Conversion]:
    sizes = {
        prefix + unit: (unit, Fraction(_PREFIXES[prefix]))
        for unit, prefixes in _PREFIXED.items()
        for prefix in prefixes
    }
    for unit, listed in _SIZES.items():
        for each in listed.split():
            name, _, size = each.partition("=")
            sizes[name] = unit, Fraction(size)
    rates = {
        f"{name}/{time}": (_RATES[unit], size / seconds)
        for name, (unit, size) in sizes.items()
        if unit in _RATES
        for time, seconds in _SECONDS.items()
    }
    found = {name: (unit, float(size), 0.0) for name, (unit, size) in (sizes | rates).items()}
    return found | dict.fromkeys(("°F", "℉", "degF"), ("Cel", 5 / 9, -160 / 9))


CONVERSIONS = _conversions()
WITHOUT_EQUIVALENT = frozenset(("kg/s", "kg/min", "kg/h", "t/h", "t/d", "lb/h", "Nm3", "Nm3/h"))
"""These are well known, but SenML has no unit for what they measure."""
