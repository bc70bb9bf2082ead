"""Information Elements, in the forms in which collectors are told of them."""

import re
from collections.abc import Callable, Sequence
from xml.sax.saxutils import escape

from mediator.model.elements import Element
from mediator.model.template import VARIABLE_LENGTH

Definition = tuple[Element, int]
"""With the length of its fields. IANA's are for the collectors that lack them."""

_PMACCT = {"string": "str", "ipv4Address": "ip", "ipv6Address": "ip", "macAddress": "mac"}
_PMACCT_OWN = re.compile(
    r"label|tag2?|class|vlan|cos|etype|proto|tos|tcpflags|flows|none|bytes|packets|med|local_pref|as_path"
    r"|(in|out)_iface|(src|dst|sum|peer|post_nat|mpls|tunnel|timestamp|export_proto|sampling)_.*"
)
"""The names of its own primitives, which would win over ours."""
_TELEGRAF = {
    "string": "string",
    "boolean": "bool",
    "ipv4Address": "ip",
    "ipv6Address": "ip",
    "macAddress": "mac",
}
_UNSIGNED = ("unsigned", "dateTimeSeconds", "dateTimeMilliseconds")


def _ipfixcol2(definitions: Sequence[Definition]) -> list[str]:
    """libfds's XML, which has one enterprise a file."""
    elements = [element for element, _ in definitions if element.enterprise]
    enterprise, *others = dict.fromkeys(each.enterprise for each in elements)
    if others:
        flags = " and ".join(f"--enterprise {each}" for each in (enterprise, *others))
        raise ValueError(
            f"ipfixcol2 takes a file for each enterprise, so run this with {flags} in turn"
        )
    scope = (
        f'<pen>{enterprise}</pen><name>tinyipfix{enterprise}</name><biflow mode="none"></biflow>'
    )
    return [
        '<?xml version="1.0" encoding="utf-8"?>',
        "<ipfix-elements>",
        f"  <scope>{scope}</scope>",
        *(
            f"  <element><id>{each.number}</id><name>{escape(each.name)}</name>"
            f"<dataType>{each.type}</dataType></element>"
            for each in elements
        ),
        "</ipfix-elements>",
    ]


def _pmacct(definitions: Sequence[Definition]) -> list[str]:
    """It has no signed or float type, and `raw` shows their octets."""

    def line(element: Element, length: int) -> str:
        number = f"{element.enterprise}:{element.number}" if element.enterprise else element.number
        is_unsigned = element.type.startswith(_UNSIGNED) and length in (1, 2, 4, 8)
        kind = "u_int" if is_unsigned else _PMACCT.get(element.type, "raw")
        size = "vlen" if length == VARIABLE_LENGTH or kind == "str" else length  # or it has no end
        name = element.name + "_value" * bool(_PMACCT_OWN.fullmatch(element.name.lower()))
        return f"name={name} field_type={number} len={size} semantics={kind}"

    return [line(each, n) for each, n in definitions if each.enterprise or n != VARIABLE_LENGTH]


def _iespec(definitions: Sequence[Definition]) -> list[str]:
    """RFC 7013 section 10.1."""
    return [
        f"{each.name}({each.enterprise}/{each.number})<{each.type}>[{length}]"
        for each, length in definitions
        if each.enterprise
    ]


def _telegraf(definitions: Sequence[Definition]) -> list[str]:
    def kind(element: Element, length: int) -> str:
        if element.type.startswith("float"):
            return f"float{8 * length}"
        if length in (1, 2, 4, 8) and element.type.startswith(("signed", *_UNSIGNED)):
            return "int" if element.type.startswith("signed") else "uint"
        return _TELEGRAF.get(element.type, "hex")

    return [
        f"{each.enterprise}.{each.number},{each.name},{kind(each, length)}"
        for each, length in definitions
        if each.enterprise
    ]


WRITERS: dict[str, Callable[[Sequence[Definition]], list[str]]] = {
    "ipfixcol2": _ipfixcol2,
    "pmacct": _pmacct,
    "iespec": _iespec,
    "telegraf": _telegraf,
}
"""Each gives lines, or raises ValueError."""
