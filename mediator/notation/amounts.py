"""Durations, sizes and whole numbers."""

import re

_SECONDS = {
    name: factor
    for names, factor in (
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 604800),
        ("y year years", 365 * 86400),
    )
    for name in names.split()
}
_OCTETS = {"": 1, "b": 1, "bytes": 1, "octets": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("i", 1024), ("", 1024))
}
_AMOUNT = r"(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)\s*"


def parse_duration(value: object) -> float:
    """Seconds. A bare number is seconds; parts add up, as in `1h 30m`."""
    text = str(value).strip().lower()
    parts = re.findall(_AMOUNT, text)
    if len(text) < 40 and re.fullmatch(f"(?:{_AMOUNT}){{1,4}}", text):
        units = [unit or ("s" if len(parts) == 1 else "") for _, unit in parts]
        if all(unit in _SECONDS for unit in units):
            return sum(float(n) * _SECONDS[u] for (n, _), u in zip(parts, units, strict=True))
    raise ValueError(f"{value!r} is not a duration, such as 500ms, 5s, 10m, 2h or 7d")


def parse_size(value: object) -> int:
    match = re.fullmatch(_AMOUNT, str(value).strip().lower().replace("_", ""))
    if not match or match[2] not in _OCTETS or len(match[1]) > 18:
        raise ValueError(f"{value!r} is not a size, such as 512, 64KiB, 100MB or 1GiB")
    return int(float(match[1]) * _OCTETS[match[2]])


def parse_integer(text: str) -> int:
    return int(text, 16 if text[:2].lower() == "0x" else 10)


def in_round_units(seconds: float) -> str:
    """Return a duration as a person would say it, such as `15 min` or `7 days`."""
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{round(seconds / size)} {unit}"
    return f"{round(seconds)} s"
