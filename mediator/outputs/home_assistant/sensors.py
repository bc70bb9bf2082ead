"""A reading in Home Assistant's terms."""

from typing import Any

from mediator.model.reading import Reading

_CLASSES = {
    "temperature": "Cel K",
    "humidity": "%RH",
    "battery": "%EL",
    "illuminance": "lx",
    "irradiance": "W/m2",
    "pressure": "Pa hPa",
    "voltage": "V mV",
    "current": "A mA",
    "power": "W kW",
    "apparent_power": "VA",
    "reactive_power": "var",
    "energy": "Wh kWh",
    "volume": "m3 l",
    "frequency": "Hz MHz",
    "duration": "ms s min h",
    "distance": "mm cm m km",
    "speed": "m/s km/h",
    "precipitation_intensity": "mm/h",
    "weight": "g kg",
    "signal_strength": "dBm",
    "data_size": "bit B KiB GB",
    "data_rate": "bit/s B/s Mbit/s MB/s",
    "ph": "pH",
}
"""Each device class with the SenML units that mean it."""
_CLASS_OF = {unit: name for name, units in _CLASSES.items() for unit in units.split()}
_SPELLINGS = {
    "Cel": "°C",
    "%RH": "%",
    "%EL": "%",
    "/100": "%",
    "/1000": "‰",
    "l": "L",
    "l/s": "L/s",
    "m2": "m²",
    "m3": "m³",
    "m3/s": "m³/s",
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
    "%": None,  # in SenML a ratio, like "/"
}


def describe(reading: Reading) -> dict[str, Any]:
    element, unit = reading.element, reading.unit
    is_total = element.semantics == "totalCounter"
    found = {
        "name": reading.name,
        "device_class": _device_class(reading),
        "state_class": "total_increasing" if is_total else "measurement",
        "unit_of_measurement": _SPELLINGS.get(unit or "", unit or None),
        "suggested_display_precision": element.decimals,
        "force_update": element.semantics == "deltaCounter" or None,
    }
    return {key: value for key, value in found.items() if value is not None}


def _device_class(reading: Reading) -> str | None:
    """Home Assistant allows each class only some state classes."""
    element, kind = reading.element, _CLASS_OF.get(reading.unit or "")
    if element.semantics == "totalCounter":
        if kind == "volume":  # only these two can go onto the energy dashboard
            words = f"{element.name} {element.description}".lower()
            return "gas" if "gas" in words and reading.unit == "m3" else "water"
        return kind if kind in ("energy", "duration", "distance", "data_size") else None
    if kind in ("energy", "volume"):
        return None if element.semantics == "deltaCounter" else f"{kind}_storage"
    return "carbon_dioxide" if reading.unit == "ppm" and "co2" in element.name.lower() else kind
