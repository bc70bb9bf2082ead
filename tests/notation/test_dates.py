from datetime import datetime

import pytest

from mediator.notation.dates import parse_date

SPELLINGS = {
    "2026-11-03": "2026-11-03|2026/11/03|2026.11.3|20261103|03.11.2026|3. 11. 2026|03.11.26|3 Nov 2026"
    "|3-Nov-26|03NOV2026|Nov 3, 2026|Tuesday, November 3rd, 2026|3. November 2026|3 nov. 2026",
    "2026-11-13": "13/11/2026|11/13/2026|13-11-2026|11/13/26",
    "2026-03-03": "03/03/2026|3. März 2026",
    "2026-11-03 10:00": "2026-11-03T10:00|03.11.2026 10:00:00|Nov 3, 2026, 10:00\u202fAM|2026-11-03 10am",
    "2026-11-03 00:30": "2026-11-03 12:30 AM|2026-11-03 0:30",
    "2026-11-03 12:30:05.25": "2026-11-03 12:30:05.250 p.m.",
    "2026-11-03 09:00Z": "2026-11-03T09:00:00Z|2026-11-03 9:00 UTC|03.11.2026 10:00 +0100"
    "|2026-11-03 10:00 GMT+1|2026-11-03T05:30-03:30",
}


@pytest.mark.parametrize(
    ("text", "meant"),
    [(text, meant) for meant, texts in SPELLINGS.items() for text in texts.split("|")],
)
def test_local_spellings_are_read(text, meant):
    assert parse_date(text) == datetime.fromisoformat(meant)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("03/04/2026", "write 2026-04-03 or 2026-03-04"),
        ("03-04-2026 10:00", "write 2026-04-03 or 2026-03-04"),
        ("13/11/26", "write 2026-11-13 or 2013-11-26"),
        ("46329", "format the cell as a date"),
        *(
            (text, "is not a date")
            for text in (
                *("31.11.2026", "11.13.2026", "1.1.70", "3 jui 2026", "3 Nov", "Nov 2026", ""),
                *("2026-11-03+01:00", "2026-11-03 13:00 PM", "2026-11-03 10:00 CST"),
                *("2026-11-03 25:00", "2026-11-03 10:00+25:00"),
            )
        ),
    ],
)
def test_nothing_is_guessed(text, words):
    with pytest.raises(ValueError, match=words):
        parse_date(text)
