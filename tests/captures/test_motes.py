"""Motes and hints in `decode`."""

import json
import struct

import pytest

from mediator.cli import main
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from tests.support.core import Core
from tests.support.messages import in_dialect

GROUP = (0, 322, 4), (0xF0AA00AA, 0xA0, 2), (0xF0AA00AA, 0xA5, 4), (0xF0AA00AA, 0xA6, 2)
RECORD = b"".join(struct.pack("!IHIH", 1_790_000_000 + n, 3970 + 100 * n, 5, n) for n in (11, 12))
MESSAGES = in_dialect("tinyos", GROUP * 2, RECORD)
FLAGS = "--profile", "contiki-telosb", "--split-by", "nodeId"
EXPECTED = [(f"10.0.0.1#{n}", f"2026-09-21T14:13:{20 + n}.000Z", n) for n in (11, 12)]


@pytest.fixture
def decode(tmp_path, capsys):
    def decode(*flags, content=None):
        hex_lines = "".join(f"10.0.0.1 {each.hex()}\n" for each in MESSAGES)
        (tmp_path / "in").write_bytes(content or hex_lines.encode())
        status = main(["decode", str(tmp_path / "in"), *flags])
        out, err = capsys.readouterr()
        return status, [e for e in map(json.loads, out.splitlines()) if "scope" not in e], err

    return decode


def series(lines):
    return [(e["meter"], e["observed"], e["readings"]["temperature"]["value"]) for e in lines]


def test_decode_names_the_profiles_and_split_by_once_and_then_splits(decode):
    status, (_,), err = decode()
    assert (status, err.count("contiki-telosb or tinyos-iris"), err.count("split_by")) == (0, 1, 1)
    status, lines, err = decode(*FLAGS)
    assert (status, series(lines), err) == (0, EXPECTED, "")


def test_the_motes_in_an_ipfix_archive_are_told_apart_again(decode):
    core = Core([Rule(Prefix.parse("10.0.0.1"), split_by="4037673130/166")]).send(*MESSAGES)
    assert series(decode(*FLAGS, content=b"".join(core.encode()))[1]) == EXPECTED


def test_an_unknown_element_is_a_mistake_in_usage(decode):
    status, _, err = decode("--profile", "contiki-telosb", "--split-by", "nodeid")
    assert status == 2 and "did you mean nodeId?" in err
