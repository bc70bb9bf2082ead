import gzip
import lzma
import random

import pytest

from mediator.listeners.unpacking import unpack
from mediator.wire.errors import MalformedError

CONTENT = random.Random(1).randbytes(30_000) + bytes(70_000)
each_packing = pytest.mark.parametrize(
    ("encoding", "pack"), [("gzip", gzip.compress), ("xz", lzma.compress)]
)


def reason_for(packed, encoding, most=10**6):
    with pytest.raises(MalformedError) as caught:
        unpack(packed, encoding, most)
    return caught.value.reason


@each_packing
def test_streams_are_joined_and_bounded_together(encoding, pack):
    packed = pack(CONTENT) + bytes(20_000) + pack(b"") * 1000 + pack(CONTENT) + bytes(4)
    assert unpack(packed, encoding, 200_000) == CONTENT * 2
    assert reason_for(packed, encoding, 199_999) == "body_too_large"


@each_packing
def test_what_is_cut_changed_or_followed_by_junk_is_refused(encoding, pack):
    packed = pack(CONTENT)
    changed = packed[:999] + bytes([packed[999] ^ 1]) + packed[1000:]
    for each in (b"", packed[:5], packed[:-1], packed + packed[:-1], changed, packed + b"junk" * 9):
        assert reason_for(each, encoding) == "bad_packing"


def test_a_large_dictionary_is_refused_however_short_the_content():
    def packed(mebibytes):
        options = {"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": mebibytes * 2**20}
        return lzma.compress(b"short", filters=[options])

    assert unpack(packed(16), "xz", 5) == b"short"
    assert reason_for(packed(32), "xz") == "body_too_large"
