"""The rotated files of a file output: their names, and which of them to delete."""

import calendar
import contextlib
import re
import time
from itertools import product
from pathlib import Path
from typing import NamedTuple

from mediator.outputs.transports.packing import packing_of
from mediator.system import clock
from mediator.system.files import rename

_STAMP = "%Y%m%dT%H%M%SZ"


class _Rotated(NamedTuple):
    number: int
    date: int
    path: Path


def is_date(seconds: float) -> bool:
    return seconds * 1000 >= clock.EARLIEST


def _around_number(path: Path, *, is_packed: bool) -> tuple[str, str]:
    """Return what stands before and after the number and the date in a rotated file's name.

    Release 1.2.0 did not compress, and rotated x.csv.gz to x.csv-NUMBER-DATE.gz. Its files keep such
    names, so that x-*.csv.gz finds only those that are compressed.
    """
    if is_packed and packing_of(path):
        inner = Path(path.stem)
        return inner.stem, inner.suffix + path.suffix
    return path.stem, path.suffix


def _rotated(path: Path) -> list[_Rotated]:
    """The oldest first."""
    names = [
        re.compile(rf"{re.escape(start)}-(\d{{6,}})-(\d{{8}}T\d{{6}}Z){re.escape(end)}")
        for start, end in {_around_number(path, is_packed=each) for each in (True, False)}
    ]
    found = []
    for each, name in product(path.parent.iterdir(), names):
        if match := name.fullmatch(each.name):
            date = 0
            with contextlib.suppress(ValueError):
                date = calendar.timegm(time.strptime(match[2], _STAMP))
            found.append(_Rotated(int(match[1]), date, each))
    return sorted(found)


def newest_first(path: Path) -> list[Path]:
    """Return the files that have been rotated from this one."""
    return [each.path for each in reversed(_rotated(path))]


def rotate(path: Path, today: float, *, is_packed: bool = True) -> Path:
    """Names sort in the order of writing, whatever the clock has done."""
    number = max((each.number for each in _rotated(path)), default=0) + 1
    date = today if is_date(today) else max(today, path.stat().st_mtime)
    stamp = time.strftime(_STAMP, time.gmtime(date))
    start, end = _around_number(path, is_packed=is_packed)
    return rename(path, path.with_name(f"{start}-{number:06}-{stamp}{end}"))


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
