import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.config.load import load
from mediator.config.meter_columns import heading_of, meaning
from mediator.config.mistakes import ConfigError
from mediator.notation.sheets import as_text, cell_text, read_table
from tests.support.tools import cli

BASE = """\
listeners: [{url: "udp://127.0.0.1"}]
outputs: [{name: a, url: "stdout:"}]
timezone: Europe/Berlin
"""
SAME = """\
meters:
  - {match: "fd00::17", name: Küche, until: 2026-11-03 10:00, tags: {flat_no: "0471"}}
  - {match: "fd00::42", name: Küche, quiet_after: 1h}
"""
LIST = "match,name,until,quiet_after,flat_no\nfd00::17,Küche,2026-11-03 10:00,,0471\nfd00::42,Küche,,1h,\n"


@pytest.fixture
def read(tmp_path):
    def read(*files, more=""):
        names = [f"{letter}.csv" for letter, _ in zip("ab", files, strict=False)]
        for name, text in zip(names, files, strict=True):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "c.yaml").write_text(f"{BASE}meter_files: {names}\n{more}")
        return load(tmp_path / "c.yaml")

    return read


@pytest.fixture
def remarks(read, tmp_path):
    def remarks(*files, more=""):
        try:
            found = [f"warning: {each}" for each in read(*files, more=more).warnings]
        except ConfigError as error:
            found = error.mistakes
        return [str(each).replace(f"{tmp_path}/", "") for each in found]

    return remarks


@pytest.mark.parametrize(
    "saved",
    [
        LIST,
        *(LIST.replace(",", each) for each in (";", "\t", "|", ", ")),
        *(LIST.encode(each) for each in ("utf-8-sig", "utf-16", "cp1252")),
        *(LIST.replace("\n", each) for each in ("\r\n", "\r", ",,\n", "\n,,,,\n\n")),
        "sep=;\n" + LIST.replace(",", ";"),
        'Meters, by flat;;\n"as of\nMay";;\n\n' + LIST.replace(",", ";"),
        LIST.replace(
            "match,name,until,quiet_after,flat_no", "MATCH, Name ,Until,Quiet after,Flat No"
        ),
        LIST.replace("0471", '="0471"').replace("Küche", '"Küche"'),
        LIST.replace("0471", '"=""0471"""').replace("2026-11-03", "03.11.2026"),
        "".join(f",{line}\n" for line in LIST.splitlines()),
    ],
)
def test_a_list_means_the_same_however_it_was_saved(read, saved):
    config = read(saved)
    assert config.directory.items == read(more=SAME).directory.items
    assert not config.warnings


@pytest.mark.parametrize(
    ("text", "start"),
    [
        (
            "T\n\nmatch;Since\n::1;03/04/2026",
            "a.csv:4: row 4, column B (Since): '03/04/2026' can be",
        ),
        ("sep=;\nmatch\n1.23E+11", "a.csv:3: row 2, column A (match): a spreadsheet has shortened"),
        ("match,no\n::1,1.2E+11", "warning: a.csv:2: row 2, column B (no): a spreadsheet has"),
        ("match,name\n::1,#N/A", "a.csv:2: row 2, column B (name): #N/A is a spreadsheet's sign"),
        ("match,port\n::1,4.000", "a.csv:2: row 2, column B (port): 4.000 may be thousands"),
        ("match,port\n::1,4000", "warning: a.csv:2: row 2, column B (port): no listener has"),
        ("match,sinse\n::1,x", "warning: a.csv:1: row 1, column B (sinse): this column is read as"),
        ("match,a,A\n::1,x,y", "a.csv:1: row 1, column C (A): column B has this name too"),
        (
            "match,Address\n::1,x\n::2,y",
            "a.csv:1: row 1, column B (Address): outputs have their own",
        ),
        ("match,time\n::1,x\n::2,y", "a.csv:1: row 1, column B (time): a tag may not be called"),
        ("match,name\n,x", "a.csv:2: row 2, column A (match): this key is required"),
        ("match,name\n::1,x,y\n::2,z,y", "a.csv:2: row 2, column C: this cell has no heading"),
        ("match,profile\n::1,x", "a.csv:2: row 2, column B (profile): there is no profile 'x'"),
        ("match,until\n::1,25.10.2026 2:30", "a.csv:2: row 2, column B (until): 2026-10-25 02:30"),
        ('match,name\n::1,"x\n::2,y', "a.csv:2: row 2 is not CSV"),
        ("address,name\n::1,x", "a.csv: no row has a column called match"),
        ("", "a.csv: the file is empty"),
        (b"PK\3\4\0", "a.csv: this is a workbook"),
    ],
)
def test_a_remark_names_its_file_row_and_column(remarks, text, start):
    (remark,) = remarks(text)
    assert remark.startswith(start)


def test_conflicts_are_found_across_files_and_the_yaml(remarks):
    more = "meters: [{match: '::1', name: x}]"
    first, second = remarks("match,name\n::2,x", "name,match\ny,::2", more=more)
    assert "the name x is already used on line 5 of c.yaml" in first
    assert second.startswith("b.csv:2: row 2, column B (match): the match ::2 is already used")
    assert "in row 2, column A (match) of a.csv" in second


def test_check_names_a_missing_file(tmp_path):
    (tmp_path / "c.yaml").write_text(BASE + "meter_files: gone.csv")
    result = cli("check", "--config", tmp_path / "c.yaml")
    assert result.returncode == 2
    assert "c.yaml:4: meter_files[0]: " in result.stderr and "gone.csv cannot be" in result.stderr


@given(st.text('aE01+-=",;| .\xa0#ä', min_size=1) | st.sampled_from(["name", "Sinse", "tags.x"]))
def test_any_text_survives_as_a_cell_and_as_a_tags_heading(text):
    csv.writer(file := io.StringIO()).writerow(["match", as_text(text), as_text(heading_of(text))])
    (row,) = read_table(file.getvalue().encode(), "match")
    assert cell_text(row.cells[1]) == text
    assert meaning(cell_text(row.cells[2])) == ("tags", text)
