"""Counts and sizes in what the commands print."""

import pytest

from mediator.cli.resend import _tell_of_end
from mediator.cli.wording import size


@pytest.mark.parametrize(
    ("octets", "text"),
    [
        (412, "412 B"),
        (1500, "1.5 kB"),
        (999_990, "1.0 MB"),
        (53_900_000, "53.9 MB"),
        (2 * 10**15, "2,000.0 TB"),
    ],
)
def test_a_size_has_a_fitting_unit(octets, text):
    assert size(octets) == text


@pytest.mark.parametrize(("count", "text"), [(1, "1 record was"), (2000, "2,000 records were")])
def test_a_resend_tells_its_count_in_good_grammar(capsys, count, text):
    _tell_of_end({"records": count, "skipped": 0, "damage": None}, "db")
    assert capsys.readouterr().out == f"{text} sent to db\n"
