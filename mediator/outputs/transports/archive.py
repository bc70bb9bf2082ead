"""The rotated files of a file output: their names, and which of them to delete."""

import calendar
import contextlib
import re
import time
from pathlib import Path
from typing import NamedTuple

from mediator.system import clock
from mediator.system.files import rename

_STAMP = "%Y%m%dT%H%M%SZ"


class _Rotated(NamedTuple):
    number: int
    date: int
    path: Path


def is_date(seconds: float) -> bool:
    return seconds * 1000 >= clock.EARLIEST


def _rotated(path: Path) -> list[_Rotated]:
    """The oldest first."""
    name = re.compile(
        rf"{re.escape(path.stem)}-(\d{{6,}})-(\d{{8}}T\d{{6}}Z){re.escape(path.suffix)}"
    )
    found = []
    for each in path.parent.iterdir():
        if match := name.fullmatch(each.name):
            date = 0
            with contextlib.suppress(ValueError):
                date = calendar.timegm(time.strptime(match[2], _STAMP))
            found.append(_Rotated(int(match[1]), date, each))
    return sorted(found)


def rotate(path: Path, today: float) -> Path:
    """Names sort in the order of writing, whatever the clock has done."""
    number = max((each.number for each in _rotated(path)), default=0) + 1
    date = today if is_date(today) else max(today, path.stat().st_mtime)
    stamp = time.strftime(_STAMP, time.gmtime(date))
    return rename(path, path.with_name(f"{path.stem}-{number:06}-{stamp}{path.suffix}"))


def _believable(files: list[_Rotated], today: float) -> set[int]:
    """The numbers of those whose date is neither still to come nor before an older file's."""
    numbers, latest = set(), 0
    for number, date, _ in files:
        if latest <= date <= today and is_date(date) == is_date(today):
            numbers.add(number)
            latest = date
    return numbers


def prune(path: Path, keep: int, size: int, interval: float | None, today: float | None) -> None:
    """Keep so many files. With an interval, those of one period count as one, so that the pieces
    which restarts leave push out no whole period; together they still get `keep` times `size`.
    Periods are counted only if `today` is given, which says that one has really passed."""
    files, total, periods = _rotated(path), 0, set[float]()
    dated = _believable(files, today) if today is not None else set()
    for count, (number, date, each) in enumerate(reversed(files), 1):
        with contextlib.suppress(FileNotFoundError):
            total += each.stat().st_size
            if interval is None or interval < 1:  # a name tells only the second
                periods.add(count)
            elif number in dated:
                periods.add(date // interval)
            if count > keep and (len(periods) > keep or total > keep * size):
                each.unlink()
