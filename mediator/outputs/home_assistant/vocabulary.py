"""Home Assistant's device classes, state classes and units, as its release 2024.3 has them."""

from typing import NamedTuple

MEASUREMENT, TOTAL, INCREASING = STATE_CLASSES = "measurement", "total", "total_increasing"
NONE = "none"
"""The operator writes this to have no class at all."""


class DeviceClass(NamedTuple):
    units: tuple[str | None, ...]
    """If this is empty, any unit will do."""
    state_classes: tuple[str, ...]


def _takes(units: str, *state_classes: str) -> DeviceClass:
    spelled = tuple(None if each == NONE else each for each in units.split())
    return DeviceClass(spelled, state_classes or (MEASUREMENT,))


_ENERGY, _VOLUME = "Wh kWh MWh MJ GJ", "mL L m³ gal ft³ CCF"
_PRESSURE, _SPEED = "Pa hPa kPa mbar cbar bar psi mmHg inHg", "m/s km/h kn mph ft/s"
_RAIN = "mm/h mm/d in/h in/d"
_POLLUTANTS = (
    "nitrogen_dioxide nitrogen_monoxide nitrous_oxide ozone pm1 pm10 pm25 sulphur_dioxide "
    "volatile_organic_compounds"
)
SENSORS = {
    "apparent_power": _takes("VA"),
    "aqi": _takes(NONE),
    "atmospheric_pressure": _takes(_PRESSURE),
    "battery": _takes("%"),
    "carbon_dioxide": _takes("ppm"),
    "carbon_monoxide": _takes("ppm"),
    "current": _takes("A mA"),
    "data_rate": _takes("bit/s kbit/s Mbit/s Gbit/s B/s kB/s MB/s GB/s KiB/s MiB/s GiB/s"),
    "data_size": _takes("bit kbit Mbit Gbit B kB MB GB TB KiB MiB GiB TiB", *STATE_CLASSES),
    "distance": _takes("mm cm m km in ft yd mi", *STATE_CLASSES),
    "duration": _takes("ms s min h d", *STATE_CLASSES),
    "energy": _takes(_ENERGY, INCREASING, TOTAL),
    "energy_storage": _takes(_ENERGY),
    "frequency": _takes("Hz kHz MHz GHz"),
    "gas": _takes("m³ ft³ CCF", INCREASING, TOTAL),
    "humidity": _takes("%"),
    "illuminance": _takes("lx"),
    "irradiance": _takes("W/m²"),
    "moisture": _takes("%"),
    "monetary": _takes("", TOTAL),
    "ph": _takes(NONE),
    "power": _takes("W kW"),
    "power_factor": _takes(f"% {NONE}"),
    "precipitation": _takes("mm cm in", *STATE_CLASSES),
    "precipitation_intensity": _takes(_RAIN),
    "pressure": _takes(_PRESSURE),
    "reactive_power": _takes("var"),
    "signal_strength": _takes("dB dBm"),
    "sound_pressure": _takes("dB dBA"),
    "speed": _takes(f"{_SPEED} {_RAIN}"),
    "temperature": _takes("°C °F K"),
    "volatile_organic_compounds_parts": _takes("ppm ppb"),
    "voltage": _takes("V mV"),
    "volume": _takes(_VOLUME, INCREASING, TOTAL),
    "volume_flow_rate": _takes("m³/h L/min ft³/min gal/min"),
    "volume_storage": _takes(_VOLUME),
    "water": _takes("L m³ gal ft³ CCF", INCREASING, TOTAL),
    "weight": _takes("µg mg g kg oz lb st", *STATE_CLASSES),
    "wind_speed": _takes(_SPEED),
    **dict.fromkeys(_POLLUTANTS.split(), _takes("µg/m³")),
}
_BINARY = (
    "battery battery_charging carbon_monoxide cold connectivity door garage_door gas heat light "
    "lock moisture motion moving occupancy opening plug power presence problem running safety "
    "smoke sound tamper update vibration window"
)
BINARY_SENSORS = _BINARY.split()

_MEANINGS = {
    "temperature": "Cel K °F",
    "humidity": "%RH",
    "battery": "%EL",
    "illuminance": "lx",
    "irradiance": "W/m2",
    "pressure": _PRESSURE,
    "voltage": "V mV",
    "current": "A mA",
    "power": "W kW",
    "apparent_power": "VA",
    "reactive_power": "var",
    "energy": _ENERGY,
    "volume": "m3 l L m³ gal ft³ CCF",
    "volume_flow_rate": "m³/h L/min ft³/min gal/min",
    "frequency": "Hz kHz MHz GHz",
    "duration": "ms s min h d",
    "distance": "mm cm m km",
    "speed": "m/s km/h",
    "precipitation_intensity": "mm/h",
    "weight": "g kg",
    "signal_strength": "dBm",
    "data_size": "bit B KiB GB",
    "data_rate": "bit/s B/s Mbit/s MB/s",
    "ph": "pH",
}
"""These are the device classes that a unit implies, in our spelling or in Home Assistant's."""
_CLASS_OF = {unit: name for name, units in _MEANINGS.items() for unit in units.split()}
_SPELLINGS = {
    "Cel": "°C",
    "degF": "°F",
    "%RH": "%",
    "%EL": "%",
    "/100": "%",
    "/1000": "‰",
    "l": "L",
    "l/s": "L/s",
    "l/min": "L/min",
    "m2": "m²",
    "m3": "m³",
    "m3/s": "m³/s",
    "m3/h": "m³/h",
    "ft3": "ft³",
    "m/s2": "m/s²",
    "W/m2": "W/m²",
    "ug/m3": "µg/m³",
    "Ohm": "\N{GREEK CAPITAL LETTER OMEGA}",
    "deg": "°",
    "lat": "°",
    "lon": "°",
    "pH": None,
    "count": None,
    "/": None,
    "%": None,  # In SenML this is a ratio, like "/".
}
_CONVERSIONS = {
    "l/h": ("m³/h", 0.001),
    "L/h": ("m³/h", 0.001),
    "ml": ("L", 0.001),
    "hl": ("L", 100),
    "kJ": ("MJ", 0.001),
    "GWh": ("MWh", 1000),
    "Mcal": ("MJ", 4.1868),
    "Gcal": ("GJ", 4.1868),
    "MW": ("kW", 1000),
    "MPa": ("kPa", 1000),
    "kV": ("V", 1000),
    "t": ("kg", 1000),
}
"""No device class takes these units. SenML's own are never converted, as sensors have a history in
them."""


class Unit(NamedTuple):
    """One of our units, in Home Assistant's terms."""

    mark: str | None
    factor: float
    device_class: str | None


def unit_for(unit: str | None) -> Unit:
    if not unit:
        return Unit(None, 1, None)
    mark, factor = _CONVERSIONS.get(unit) or (_SPELLINGS.get(unit, unit), 1)
    return Unit(mark, factor, _CLASS_OF.get(unit) or _CLASS_OF.get(mark or ""))
