"""Information Element Specifiers (RFC 7013 section 10.1): `name(PEN/number)<type>[length]`."""

import re

from mediator.model.elements import TYPE_LENGTHS, Element, Profile, allows_length, iana_elements
from mediator.model.template import VARIABLE_LENGTH, Field
from mediator.notation.amounts import parse_integer
from mediator.notation.settings import near

_NUMBER = r"0[xX][0-9a-fA-F]+|\d+"
_IESPEC = re.compile(
    rf"(?P<name>[^\W\d][\w.-]*)?\s*"
    rf"(?:\(\s*(?:(?P<enterprise>{_NUMBER})\s*/\s*)?(?P<number>{_NUMBER})\s*\))?\s*"
    r"(?:<\s*(?P<type>\w+)\s*>)?\s*(?:\[\s*(?P<length>\d+|v)\s*\])?\s*(?:\{[^}]*\})?"
)


def parse(text: str, profile: Profile) -> tuple[Field, Element | None]:
    """The field, and the element if the specifier defines one that the profile lacks."""
    match = _IESPEC.fullmatch(text.strip())
    if not match or not (match["name"] or match["number"]):
        raise ValueError(f"{text!r} is not an IESpec, such as temperature(32473/1)<signed16>[2]")
    name, data_type = match["name"], match["type"]
    if data_type and data_type not in TYPE_LENGTHS:
        raise ValueError(f"{data_type!r} is not a data type{_hint(data_type, list(TYPE_LENGTHS))}")
    if match["number"]:
        enterprise, number = _numbers(text, match["enterprise"], match["number"])
        known = profile.find(enterprise, number)
    elif known := profile.named(name):
        enterprise, number = known.enterprise, known.number
    else:
        names = [e.name for e in (*profile.elements.values(), *iana_elements().values())]
        raise ValueError(
            f"no element is called {name!r}{_hint(name, names)}; for one of your own, "
            f"write {name}(PEN/number)<type>[length]"
        )
    if known and not enterprise and name not in (None, known.name):
        raise ValueError(
            f"IANA's element {number} is {known.name}; for one of your own, write (PEN/{number})"
        )
    if known and data_type and data_type != known.type:
        raise ValueError(f"{known.name} has the type {known.type}, not {data_type}")
    data_type = data_type or (known.type if known else None)
    if match["length"]:
        length = VARIABLE_LENGTH if match["length"] == "v" else int(match["length"])
    elif not (length := TYPE_LENGTHS.get(data_type or "", 0)):
        raise ValueError(f"{text!r} needs a length, such as [2]")
    if length > VARIABLE_LENGTH or (data_type and not allows_length(data_type, length)):
        raise ValueError(f"{text!r}: {data_type or 'a field'} cannot be {length} octets long")
    defines = enterprise and name and data_type and not known
    element = Element(enterprise, number, name, str(data_type)) if defines else None
    return Field(enterprise, number, length), element


def parse_element(text: str) -> str:
    """A name, or `PEN/ID` in decimal. An ID alone is one of IANA's."""
    text = text.strip()
    if match := re.fullmatch(rf"(?:({_NUMBER})\s*/\s*)?({_NUMBER})", text):
        return "{}/{}".format(*_numbers(text, match[1], match[2]))
    if not re.fullmatch(r"[^\W\d][\w.-]*", text):
        raise ValueError(
            f"{text!r} is not an element's name or its PEN/ID, such as nodeId or 32473/1"
        )
    return text


def _numbers(text: str, pen: str | None, element: str) -> tuple[int, int]:
    enterprise, number = parse_integer(pen or "0"), parse_integer(element)
    if enterprise >= 2**32 or number >= 2**15:
        raise ValueError(f"{text!r}: the largest numbers are 4294967295/32767")
    return enterprise, number


def _hint(word: str, choices: list[str]) -> str:
    close = near(word, choices)
    return f" (did you mean {close}?)" if close else ""
