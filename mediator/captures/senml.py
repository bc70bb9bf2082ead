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

_NOT_SPACE, _JSON_PACK = re.compile(r"\S"), re.compile(r"(?<=[\n\0])\[\{")
_OUR_CBOR = re.compile(
    senml.CBOR_PACK.pattern + rb"[!-~]+:\x22[\xfb\x1a]", re.DOTALL
)  # bn, then bt


def read_packs(data: bytes, text: str | None) -> Iterator[senml.Record | Problem] | None:
    """None if the file is not SenML."""
    start = data[: 2**16]  # if it is damaged, several packs as we write them tell
    if text is not None and re.match(r"\s*\[\s*([{\]]|$)", text):
        return _resolved(_json_packs(text))
    if start.count(b'}]\n[{"bn":') >= 2:
        return _resolved(_json_packs(data.decode(errors="replace")))
    is_cbor = (text is None and _is_cbor_pack(data)) or len(_OUR_CBOR.findall(start)) >= 3
    return _resolved(_cbor_packs(data)) if is_cbor else None


def _is_cbor_pack(data: bytes) -> bool:
    """An array whose first item is a map."""
    head = {0x98: 2, 0x99: 3, 0x9A: 5}.get(data[0], 1)
    return data[0] >> 5 == 4 and len(data) > head and data[head] >> 5 == 5


def _json_packs(text: str) -> Iterator[object]:
    """After damage, which is given as its exception, the next line that starts a pack follows."""
    decoder, at = json.JSONDecoder(), 0
    while found := _NOT_SPACE.search(text, at):
        try:
            pack, at = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            following = _JSON_PACK.search(text, found.end())
            pack, at = error, following.start() if following else len(text)
        yield pack


def _cbor_packs(data: bytes) -> Iterator[object]:
    file = io.BytesIO(data)
    while (at := file.tell()) < len(data):
        try:
            pack = senml.with_text_labels(cbor2.CBORDecoder(file).decode())
            if not isinstance(pack, list):
                raise ValueError("it is no array")
        except (ValueError, RecursionError, cbor2.CBORDecodeError) as error:
            following = senml.CBOR_PACK.search(data, at + 1)
            file.seek(following.start() if following else len(data))
            pack = error
        yield pack


def _resolved(packs: Iterable[object]) -> Iterator[senml.Record | Problem]:
    for number, pack in enumerate(packs, 1):
        try:
            if isinstance(pack, Exception):
                raise MalformedError("damaged_file", f"it is damaged: {pack}")
            yield from senml.resolve(pack, round(time.time(), 3))
        except MalformedError as error:
            yield Problem(f"pack {number}", error)
