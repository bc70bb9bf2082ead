"""Counts and sizes as a person would write them."""


def records(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"


def several(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def were(count: int) -> str:
    return "was" if count == 1 else "were"


def size(octets: int) -> str:
    """The units are decimal, as those of a mobile plan are."""
    if octets < 1000:
        return f"{octets} B"
    amount, units = octets / 1000, ["kB", "MB", "GB", "TB"]
    while round(amount, 1) >= 1000 and len(units) > 1:
        amount, units = amount / 1000, units[1:]
    return f"{amount:,.1f} {units[0]}"
