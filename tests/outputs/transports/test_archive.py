import calendar

import pytest

from mediator.outputs.transports.archive import prune

DAY = 86400
TODAY = calendar.timegm((2026, 12, 20, 12, 0, 0))


@pytest.mark.parametrize(
    ("days", "size", "interval", "left"),
    [
        ("20261217 20261218 20261219 20261220", 9, DAY, [2, 3, 4]),
        ("20261218 20261219 20261220 20261220 20261220", 9, DAY, [1, 2, 3, 4, 5]),
        ("20261218 20261219 19700101 20361218 20261121 20261220", 9, DAY, [1, 2, 3, 4, 5, 6]),
        ("20261220 20261220 20261220 20261220 20261220", 1, DAY, [3, 4, 5]),
        ("20261220 20261220 20261220 20261220", 9, None, [2, 3, 4]),
    ],
)
def test_real_periods_are_counted_within_the_room_of_so_many_files(
    tmp_path, days, size, interval, left
):
    for number, day in enumerate(days.split(), 1):
        (tmp_path / f"r-{number:06}-{day}T000000Z.ipfix").write_bytes(b"x")
    prune(tmp_path / "r.ipfix", 3, size, interval, TODAY)
    assert sorted(int(each.name[2:8]) for each in tmp_path.iterdir()) == left
