"""Reading one whole SenML pack, in JSON or CBOR, as a listener gets it."""

import io
import json
import re
from typing import NamedTuple

from mediator.wire import senml
from mediator.wire.errors import MalformedError

MOST_RECORDS = 10_000
_SELF_DESCRIBED = b"\xd9\xd9\xf7"
_DEEPEST = 8
_ENDLESS, _DECIMAL_FRACTION = float("inf"), 4
_SMALL_DECIMAL = re.compile(
    rb"\x82(?:[\x00-\x17\x20-\x37]|[\x18\x38].)[\x00-\x1b\x20-\x3b]", re.DOTALL
)
"""Its exponent has one octet, and its mantissa is a plain integer."""
_BASE_IN_JSON = re.compile(rb'"bn"\s*:\s*"([^"]*)"')
_BASE_IN_CBOR = re.compile(rb"\x21([\x61-\x77]|\x78.)", re.DOTALL)
"""This is the label -2, and the head of a text."""
_NO_PACK = "a SenML pack is an array of objects"


class Resolved(NamedTuple):
    """A resolved record (RFC 8428 section 4.6), with its name still in two parts."""

    base: str
    name: str
    record: senml.Record
    """A time below 2**28 is still relative."""


def first_base_name(octets: bytes) -> str | None:
    """Search the start of a pack that may be cut short, or wrong in any other way."""
    start = octets[:1024]
    if found := _BASE_IN_JSON.search(start):
        return found[1].decode(errors="replace").replace("\\/", "/")
    if found := _BASE_IN_CBOR.search(start):
        length = found[1][0] - 0x60 if len(found[1]) == 1 else found[1][1]
        return start[found.end() :][:length].decode(errors="replace")
    return None


def read_pack(octets: bytes) -> list[Resolved]:
    """Raises MalformedError, whatever the octets are."""
    is_cbor = octets.startswith(_SELF_DESCRIBED) or b"\x80" <= octets[:1] <= b"\x9f"
    records = _cbor(octets.removeprefix(_SELF_DESCRIBED)) if is_cbor else _json(octets)
    # RIOT names records after its devices, such as `LED(red)`, so in CBOR any name is taken.
    resolver, base, found = senml.Resolver(0, any_name=is_cbor), "", []
    for record in records:
        try:
            resolved = resolver.resolve(record)
        except ArithmeticError:  # CBOR's decimals may be anything.
            raise MalformedError("invalid_senml", "a number is out of range") from None
        base = record.get("bn", base)
        if resolved:
            found.append(Resolved(base, record.get("n", ""), resolved))
    return found


def _records(pack: object) -> list[senml.Record]:
    if not (isinstance(pack, list) and all(isinstance(each, dict) for each in pack)):
        raise MalformedError("invalid_senml", _NO_PACK)
    if len(pack) > MOST_RECORDS:
        raise MalformedError("too_large", f"a pack may have {MOST_RECORDS} records")
    return pack


def _json(octets: bytes) -> list[senml.Record]:
    if not octets.lstrip(b" \t\r\n\xef\xbb\xbf").startswith(b"["):
        raise MalformedError("invalid_senml", f"this is neither JSON nor CBOR: {_NO_PACK}")
    if octets.count(b"[") + octets.count(b"{") > 4 * MOST_RECORDS:
        raise MalformedError("too_large", "the JSON is nested too deeply, or has too many records")
    try:
        return _records(json.loads(octets.decode("utf-8-sig")))
    except RecursionError:
        raise MalformedError("invalid_senml", "the JSON is nested too deeply") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise MalformedError("invalid_senml", f"the JSON is not valid: {error}"[:200]) from None
    except ValueError:
        raise MalformedError("invalid_senml", "a number has too many digits") from None


def _cbor(octets: bytes) -> list[senml.Record]:
    import cbor2  # noqa: PLC0415  # a megabyte that most gateways never use

    _check_cbor(octets)
    try:
        pack = cbor2.CBORDecoder(io.BytesIO(octets)).decode()
    except (ArithmeticError, TypeError, ValueError, cbor2.CBORDecodeError) as error:
        raise MalformedError("invalid_senml", f"the CBOR is not valid: {error}"[:200]) from None
    return [senml.from_cbor(dict(each.items())) for each in _records(pack)]


def _check_cbor(octets: bytes) -> None:
    """Step through the heads of the items, so that the library is given only what it reads at little
    cost. It would recurse, build objects for any tag, and work for hours on a huge decimal."""
    open_items: list[float] = [1]
    """Each array, map or tag that has begun lacks so many items."""
    at = 0
    for _ in range(16 * MOST_RECORDS):
        while open_items and not open_items[-1]:
            open_items.pop()
        if not open_items:
            if at != len(octets):
                raise _bad_cbor(
                    "it is cut short" if at > len(octets) else "octets follow the pack", at
                )
            return
        if at >= len(octets):
            raise _bad_cbor("it is cut short", len(octets))
        major, short = divmod(octets[at], 32)
        size = 1 << short - 24 if 24 <= short < 28 else 0
        number = int.from_bytes(octets[at + 1 : at + 1 + size]) if size else short
        at += 1 + size
        if (major, short) == (7, 31):
            if open_items.pop() != _ENDLESS:
                raise _bad_cbor("a break ends nothing", at)
            continue
        open_items[-1] -= 1
        if major == 6 and number != _DECIMAL_FRACTION:
            raise _bad_cbor(f"SenML has no use for tag {number}", at)
        if major == 6 and not _SMALL_DECIMAL.match(octets, at):
            raise _bad_cbor("a decimal fraction is out of range", at)
        if short == 31 and 2 <= major <= 5:
            open_items.append(_ENDLESS)
        elif major in (2, 3):
            at += number
        elif major in (4, 5, 6):
            open_items.append(1 if major == 6 else number * (major - 3))
        if len(open_items) > _DEEPEST:
            raise _bad_cbor("it is nested too deeply", at)
    raise MalformedError("too_large", "the CBOR has too many items")


def _bad_cbor(cause: str, at: int) -> MalformedError:
    return MalformedError("invalid_senml", f"the CBOR is not valid: {cause}", at)
