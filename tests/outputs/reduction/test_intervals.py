from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from mediator.notation.dates import Moment
from mediator.outputs.reduction.intervals import Every
from tests.support.history import at

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("every", "moment", "start"),
    [
        ("month", "2026-03-31T23:59:59+02:00", "2026-03-01T00:00+01:00"),
        ("1mo", "2026-04-01T00:00+02:00", "2026-04-01T00:00+02:00"),
        ("quarter", "2026-12-31T23:30+01:00", "2026-10-01T00:00+02:00"),
        ("1y", "2026-01-01T00:30+01:00", "2026-01-01T00:00+01:00"),
        ("week", "2026-10-25T23:59+01:00", "2026-10-19T00:00+02:00"),
        ("1d", "2026-10-25T23:59+01:00", "2026-10-25T00:00+02:00"),
        ("24h", "2026-03-29T23:59+02:00", "2026-03-29T00:00+01:00"),
        ("6h", "2026-10-25T05:59+01:00", "2026-10-25T00:00+02:00"),
        ("2h", "2026-10-25T02:30+01:00", "2026-10-25T02:00+02:00"),
        ("2h", "2026-03-29T03:30+02:00", "2026-03-29T03:00+02:00"),
        ("1h", "2026-10-25T02:30+02:00", "2026-10-25T02:00+02:00"),
        ("1h", "2026-10-25T02:30+01:00", "2026-10-25T02:00+01:00"),
        ("15m", "2026-10-25T02:44:59+01:00", "2026-10-25T02:30+01:00"),
    ],
)
def test_an_interval_follows_the_site_s_clocks(every, moment, start):
    found, same = Every.parse(every).around(at(moment), BERLIN)
    assert found == at(start) and at(moment) in same
    assert {Every.parse(every).around(each, BERLIN)[0] for each in (same[0], same[-1])} == {found}


def test_hours_start_on_the_hour_where_the_offset_is_not_whole():
    start, _ = Every.parse("1h").around(at("2026-05-01T10:10+05:45"), ZoneInfo("Asia/Kathmandu"))
    assert start == at("2026-05-01T10:00+05:45")


@pytest.mark.parametrize("text", ["", "0", "0mo", "1M", "36h", "500ms", "soon", "9" * 30])
def test_what_is_no_interval_is_refused(text):
    with pytest.raises(ValueError, match="write one like"):
        Every.parse(text)


def test_a_time_is_a_date_a_month_or_a_duration_back():
    now = at("2026-12-31T12:00Z")
    assert Moment.parse("2026-03") == Moment.parse("1.3.2026") == Moment(datetime(2026, 3, 1))
    assert Moment.parse("2026").date(now, BERLIN) == at("2026-01-01T00:00+01:00")
    assert Moment.parse("2026-03-01T10:00Z").date(now, BERLIN) == at("2026-03-01T10:00Z")
    assert Moment.parse("1d 12h").date(now, BERLIN) == at("2026-12-30T00:00Z")
    for text in ("30", "3M", "03/04/2026", "2026-13", "last March"):
        with pytest.raises(ValueError, match="write"):
            Moment.parse(text)
