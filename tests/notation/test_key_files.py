import pytest

from mediator.notation.key_files import (
    digest_of,
    parse_keys,
    parse_serials,
    parse_tokens,
    read_list,
)

KEY = bytes(range(0xA0, 0xB0))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_as_people_type_them(tmp_path, encoding):
    text = f"# the cellar\r\n\r\n 00:12:4b : 0x{KEY.hex().upper()}  # Küche\r\nkü:{KEY[::-1].hex()}"
    (tmp_path / "keys").write_bytes(text.encode(encoding))
    expected = {b"00:12:4b": KEY, "kü".encode(): KEY[::-1]}
    assert parse_keys(read_list(tmp_path / "keys")) == (expected, [])


@pytest.mark.parametrize(
    ("line", "remark"),
    [
        (f"b {KEY.hex()}", "line 2 is left out"),
        (f":{KEY.hex()}", "line 2 is left out"),
        (f"b:{KEY.hex()}0", "line 2 is left out"),
        (f"{'b' * 129}:{KEY.hex()}", "at most 128"),
        (f"a:{KEY.hex()}", "line 2 replaces line 1"),
        (f"b:{KEY.hex()}", "each can pose as the other"),
        (f"b:{KEY.hex(':')}", "without colons"),
        ("b:a0a1", "easy to guess"),
    ],
)
def test_a_bad_line_costs_only_its_own_meter(line, remark):
    keys, (found,) = parse_keys(f"a:{KEY.hex()}\n{line}\n")
    assert keys[b"a"] == KEY and remark in found and "a0a1" not in found


def test_serial_numbers_as_the_tools_print_them():
    serials, (remark,) = parse_serials("serial=0A1B\n0a:1c # stolen\n0x1d\nmote1\n")
    assert serials == {0xA1B, 0xA1C, 0x1D} and "line 4 revokes nothing" in remark


OLD, NEW = "old/0123456789+abcdef==", "new#0123456789_abcdef"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_name_may_have_several_tokens(tmp_path, encoding):
    text = f"# the sites\r\n\r\n Mühle 2 : {OLD}  # until May\r\nMühle 2:{NEW}"
    (tmp_path / "tokens").write_bytes(text.encode(encoding))
    expected = {digest_of(OLD): "Mühle 2", digest_of(NEW): "Mühle 2"}
    assert parse_tokens(read_list(tmp_path / "tokens")) == (expected, [])


@pytest.mark.parametrize(
    "line", [NEW, f":{NEW}", "b:", f"b:{NEW}:more", f"b:Bearer {NEW}", f"{'b' * 129}:{NEW}"]
)
def test_a_bad_line_costs_only_its_own_token(line):
    names, (remark,) = parse_tokens(f"a:{OLD}\n{line}\n")
    assert names == {digest_of(OLD): "a"}
    assert remark.startswith("line 2 is left out") and NEW not in remark


def test_a_token_under_two_names_counts_for_neither():
    names, (remark,) = parse_tokens(f"a:{OLD}\nb:{OLD}\na:{OLD}\na:{NEW}")
    assert names == {digest_of(NEW): "a"}
    assert remark.startswith("lines 1 and 2 are left out")
