"""A file of SenML packs, in JSON or CBOR, as resolved records."""

import io
import json
import re
import time
from collections.abc import Iterable, Iterator

import cbor2

from mediator.captures.files import Problem
from mediator.wire import senml
from mediator.wire.errors import MalformedError

_NOT_SPACE = re.compile(r"\S")


def read_packs(data: bytes, text: str | None) -> Iterator[senml.Record | Problem] | None:
    """None if the file is not SenML."""
    if text is None:
        return _resolved(_cbor_packs(data)) if _is_cbor_pack(data) else None
    return _resolved(_json_packs(text)) if re.match(r"\s*\[\s*([{\]]|$)", text) else None


def _is_cbor_pack(data: bytes) -> bool:
    """An array whose first item is a map."""
    head = {0x98: 2, 0x99: 3, 0x9A: 5}.get(data[0], 1)
    return data[0] >> 5 == 4 and len(data) > head and data[head] >> 5 == 5


def _json_packs(text: str) -> Iterator[object]:
    decoder, at = json.JSONDecoder(), 0
    while found := _NOT_SPACE.search(text, at):
        pack, at = decoder.raw_decode(text, found.start())
        yield pack


def _cbor_packs(data: bytes) -> Iterator[object]:
    file = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(file)
    while file.tell() < len(data):
        yield senml.with_text_labels(decoder.decode())


def _resolved(packs: Iterable[object]) -> Iterator[senml.Record | Problem]:
    number = 0
    try:
        for number, pack in enumerate(packs, 1):
            try:
                yield from senml.resolve(pack, round(time.time(), 3))
            except MalformedError as error:
                yield Problem(f"pack {number}", error)
    except (ValueError, RecursionError, cbor2.CBORDecodeError) as error:
        yield Problem(f"pack {number + 1}", f"it is damaged: {error}")
